"""`auto` beside BART and GRAPPA on raw k-space: python -m benchmarks.raw_kspace DATA [SCAN ...]

Each peer gets the best of its settings on the very image that is scored. PSNR is against the root sum of
squares of the fully sampled scan.
"""

import argparse
import json
import time
from pathlib import Path

import nibabel
import numpy as np
import torch

import lightning_recon as lr
from benchmarks.mri_peers import bart_images, grappa_images, root_sum_of_squares, to_kspace
from lightning_recon.physics.mri.masks import column_mask

CALIBRATION_LINES = 24
MASKS = {"uniform 2x": 2, "uniform 3x": 3, "uniform 4x": 4, "random 4x": None}


def middle_slice(path):
    volume = nibabel.load(path).get_fdata()
    return volume[..., volume.shape[-1] // 2].T


def with_coils(image, count, snr):
    """SigPy's birdcage array, which the networks were not trained on, and white noise at `snr` dB."""
    from sigpy.mri import birdcage_maps

    kspace = to_kspace(birdcage_maps((count, *image.shape)) * image if count > 1 else image[None])
    noise = np.random.default_rng(0).normal(size=(*kspace.shape, 2)) @ [1, 1j]
    return kspace + noise * np.linalg.norm(kspace) / np.linalg.norm(noise) * 10 ** (-snr / 20)


def abdomen(data):
    images = np.load(data / "mri/val-body/abdomen/complex.npy")
    return images.reshape(-1, *images.shape[-2:])[0]


def twix(data):
    import twixtools

    lines = twixtools.read_twix(str(data / "mri/raw/gre.dat"), verbose=False)[-1]["mdb"]
    return np.stack([line.data for line in lines if line.is_image_scan()], axis=-1)


MEASURED = {
    "brain_1coil": lambda data: np.load(data / "mri/kspace/brain_1coil.npy")[None],
    "brain_4coil": lambda data: np.load(data / "mri/kspace/brain_4coil.npy"),
    "brain_8coil": lambda data: np.load(data / "mri/kspace/brain_8coil.npy"),
    "gre": twix,
}
SIMULATED = {
    "brain_16coil_60dB": lambda data: with_coils(
        middle_slice(data / "mri/val/ms20/study2_T1W.nii.gz"), 16, 60
    ),
    "abdomen_24coil_50dB": lambda data: with_coils(abdomen(data), 24, 50)[:, 64:192, 64:192],
    "abdomen_1coil": lambda data: with_coils(abdomen(data), 1, 60),
    "neck_1coil": lambda data: with_coils(middle_slice(data / "mri/val-body/neck/sub-01.nii.gz"), 1, 40),
}


def sampled_columns(width, step):
    if step is None:
        return column_mask(width, 4)
    offset = np.arange(width) - width // 2
    return (offset % step == 0) | ((offset >= -CALIBRATION_LINES // 2) & (offset < CALIBRATION_LINES // 2))


def psnr(image, reference):
    return float(10 * np.log10(reference.max() ** 2 / np.mean((image - reference) ** 2)))


def auto_image(kspace, settings=None):
    data = torch.from_numpy(kspace.astype(np.complex64))
    scan = lr.Scan(
        data.squeeze(0),
        lr.CartesianFourier(data.ne(0).any(dim=0).any(dim=0).expand(data.shape[1:])),
        coils=len(data) > 1,
    )
    return lr.reconstruct(scan, "auto", settings).image.abs().numpy()


def peer_scores(kspace, step, reference):
    scores = {"BART": max(psnr(image, reference) for image in bart_images(kspace))}
    if step is not None and len(kspace) > 1:
        scores["GRAPPA"] = max(
            psnr(image, reference) for image in grappa_images(kspace, step, CALIBRATION_LINES)
        )
    return scores


def quality(data, names, cache):
    known, leads = json.loads(cache.read_text()) if cache.exists() else {}, {}
    for name in names:
        full = (MEASURED | SIMULATED)[name](data)
        reference = root_sum_of_squares(full)
        for label, step in MASKS.items():
            kspace, row = full * sampled_columns(full.shape[-1], step), f"{name}, {label}"
            if row not in known:
                known[row] = peer_scores(kspace, step, reference)
                cache.write_text(json.dumps(known))
            ours = psnr(auto_image(kspace), reference)
            leads.setdefault(name in MEASURED, []).append(lead := ours - max(known[row].values()))
            peers = ", ".join(f"{peer} {score:.2f}" for peer, score in known[row].items())
            print(f"{row}: auto {ours:.2f}, {peers}; lead {lead:+.2f} dB", flush=True)
    for measured, values in leads.items():
        print(
            f"{'Measured' if measured else 'Simulated'}: mean {np.mean(values):+.2f}, least {min(values):+.2f} dB"
        )


def speed(data):
    """A fastMRI-sized slice: 15 coils, 640x368 with the readout oversampled, random 4x."""
    image = torch.from_numpy(middle_slice(data / "mri/val/ms20/study2_T1W.nii.gz"))
    image = torch.nn.functional.interpolate(image[None, None], (320, 320), mode="bicubic")[0, 0].numpy()
    full = with_coils(np.pad(image, ((160, 160), (24, 24))), 15, 25)
    kspace = full * column_mask(368, 4)
    auto_image(kspace[:, 300:340])  # Loads the network.
    for name, run in (
        ("BART", lambda: next(bart_images(kspace, [2e-3]))),
        ("auto", lambda: auto_image(kspace)),
    ):
        started = time.perf_counter()
        result = run()
        print(
            f"{name}: {time.perf_counter() - started:.1f} s, {psnr(result, root_sum_of_squares(full)):.2f} dB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("scans", nargs="*", default=[*MEASURED, *SIMULATED], help="or `speed`")
    parser.add_argument(
        "--cache", type=Path, default=Path("outputs/mri-peers.json"), help="the peers' scores"
    )
    args = parser.parse_args()
    args.cache.parent.mkdir(exist_ok=True)
    speed(args.data) if args.scans == ["speed"] else quality(args.data, args.scans, args.cache)
