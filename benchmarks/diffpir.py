"""One sample of `diffpir` and the mean of eight, beside `pnp-admm`, on validation slices.

python -m benchmarks.diffpir DATA [--side N]
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F

import lightning_recon as lr
from benchmarks import regret_rows as sources
from lightning_recon.metrics import score
from lightning_recon.physics.scan import Frame
from lightning_recon.physics.simulation import CtProtocol, MriProtocol

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--side", type=int, default=256, help="slices are resampled to this")
    args = parser.parse_args()
    views = round(args.side * 60 / 256)
    print("| PSNR | `pnp-admm` | One sample | The mean of 8 |\n|---|---|---|---|")
    for name, source, protocol in (
        (f"CT body, {views} views, 40 dB", sources.body, CtProtocol(views, snr=40)),
        ("MRI brain, random 4x, 40 dB", sources.brain, MriProtocol(4, snr=40)),
    ):
        image = F.interpolate(source(args.data)[0][None, None], (args.side, args.side), mode="area")[0, 0]
        scan = protocol.measure(image, Frame(), 0)
        samples = [lr.reconstruct(scan, "diffpir", {"samples": 1, "seed": seed}).image for seed in range(8)]
        results = lr.reconstruct(scan, "pnp-admm").image, samples[0], torch.stack(samples).mean(dim=0)
        print(
            "|",
            name,
            "|",
            *(f"{score(one.numpy(), image.numpy())['psnr']:.2f} |" for one in results),
            flush=True,
        )
