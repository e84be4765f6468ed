"""Check the CT projector on this machine's GPU against the CPU's. A mismatch is exit status 1."""

import argparse

from lightning_recon.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cuda", help="the GPU, as cuda or cuda:N (default: %(default)s)")
    parser.add_argument(
        "--backend",
        choices=("triton", "torch", "torch-radon"),
        default="triton",
        help="the projector to check (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    from importlib.util import find_spec

    import torch

    from lightning_recon.cli.device import pick_device
    from lightning_recon.evaluation.gpu_check import compare_with_cpu

    if not torch.cuda.is_available():
        raise InputError(
            f"torch {torch.__version__} finds no CUDA GPU here, so nothing was checked; "
            "run this on a machine with one, its driver and a CUDA build of torch"
        )
    gpus = ["cuda", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    if args.device not in gpus:
        raise InputError(f"{args.device!r} is no GPU of this machine; give --device {' or '.join(gpus)}")
    if find_spec(args.backend.replace("-", "_")) is None:
        raise InputError(f"{args.backend} is not installed; install it, or check --backend torch")
    device = pick_device(args.device)
    print(
        f"{args.backend} on {torch.cuda.get_device_name(device)}, torch {torch.__version__}, against the CPU"
    )
    mismatches = 0
    for finding in compare_with_cpu(args.backend, device):
        print(f"{'ok' if finding.passed else 'MISMATCH':9}{finding.text}", flush=True)
        mismatches += not finding.passed
    if mismatches:
        raise SystemExit(
            f"{args.backend} on this GPU does not match the CPU; until it does, use --device cpu"
        )
    print("the GPU matches the CPU")
