import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import lightning_recon as lr
from lightning_recon.methods.table import METHODS
from lightning_recon.pretrained.library import SHIPPED
from tests.objects import error, half_turn, phantom, small_scan, write_aapm, write_fastmri
from tests.processes import python


@pytest.mark.parametrize("words", [["--help"], ["reconstruct", "--help"]])
def test_help_loads_neither_torch_nor_lightning(words):
    script = (
        "import sys\nfrom lightning_recon.cli import main\n"
        f"try: main({words})\n"
        "except SystemExit: print({'torch', 'lightning', 'numpy'} & set(sys.modules))"
    )
    printed = python("-c", script)
    assert printed.startswith("usage:")
    assert printed.endswith("set()\n")


@pytest.mark.parametrize("protocol", [["--snr", 50], ["--photons", 1e6], ["--fan", "100,50"]])
def test_dicom_comes_back_in_hu_and_in_place(cli, tmp_path, protocol):
    series = write_aapm(tmp_path) / "3mm B30/full_3mm/L067"
    cli("convert", series, "-o", "truth.nii.gz")
    cli("simulate", series, "-o", "scan.h5", "--views", 90, *protocol)
    cli("reconstruct", "scan.h5", "-o", "image.nii.gz", "--method", "tv")
    truth, image = nibabel.load("truth.nii.gz"), nibabel.load("image.nii.gz")
    assert np.allclose(image.affine, truth.affine)
    assert np.abs(image.get_fdata() - truth.get_fdata()).mean() < 40
    assert json.loads(cli("evaluate", "image.nii.gz", series, "--json"))["snr"] > 22


def test_mri_output_is_a_float32_magnitude(cli):
    np.save("images.npy", np.stack([phantom(48)] * 2))
    cli("simulate", "images.npy", "-o", "scan.h5", "--acceleration", 2, "--mask", "lines")
    cli("reconstruct", "scan.h5", "-o", "image.npy")
    image = np.load("image.npy")
    assert (image.dtype, image.shape) == (np.float32, (2, 48, 48))
    assert "PSNR" in cli("evaluate", "image.npy", "images.npy")


@pytest.mark.parametrize(
    ("beam", "flags"),
    [
        (lr.ParallelBeam(64, half_turn(90) - np.pi / 2), ["--angles=-90:90"]),
        (
            lr.ParallelBeam((64, 64), half_turn(90), 90, center=48.2),
            ["--angles", "0:180", "--center", "auto", "--size", "64"],
        ),
        (
            lr.FanBeam(64, 2 * half_turn(180), 120, 100, 50),
            ["--angles", "0:360", "--fan", "100,50", "--size", "64x64"],
        ),
    ],
)
def test_bare_sinograms(cli, beam, flags):
    np.save("sinogram.npy", beam(phantom()))
    cli("reconstruct", "sinogram.npy", "-o", "image.npy", "--method", "fbp", *flags)
    assert error(np.load("image.npy"), phantom()) < 0.15


def test_info_and_methods(cli):
    lr.save(small_scan("fan", phantom(32)), "scan.h5")
    write_fastmri(Path("knee.h5"))
    cli("reconstruct", "scan.h5", "-o", "result.h5", "--method", "tv")
    assert "FanBeam" in cli("info", "scan.h5")
    assert "weight:" in cli("info", "result.h5")
    assert "46 of 52 columns" in cli("info", "knee.h5")
    assert "DnCNN" in cli("info", SHIPPED / "denoiser-ct.safetensors")
    assert [line.split()[0] for line in cli("methods").splitlines() if line[0] != " "] == list(METHODS)


def test_demo(cli):
    assert cli("demo").count("dB by auto") == 2
    for name in ("ct", "mri"):
        with Image.open(f"outputs/demo/{name}.png") as picture:
            assert np.asarray(picture.convert("L")).std() > 30


BAD = {
    "reconstruct lost.npy -o x.npy": "does not exist",
    "reconstruct line.npy -o x.npy --angles 0:180": "shape (5,)",
    "reconstruct four.npy -o x.npy --angles 0:180": "shape (2, 2, 4, 4)",
    "reconstruct nan.npy -o x.npy --angles 0:180": "NaN",
    "reconstruct text.npy -o x.npy --angles 0:180": "cannot read",
    "reconstruct two.npz -o x.npy --angles 0:180": "--key",
    "reconstruct sino.npy -o x.npy": "--angles",
    "reconstruct sino.npy -o x.npy --angles three.txt": "3 angles, but sino.npy has 6 views",
    "reconstruct sino.npy -o x.npy --angles eight.txt": "transpose",
    "reconstruct sino.npy -o x.npy --angles text.npy": "cannot read",
    "reconstruct sino.npy -o x.npy --angles 0:3.14": "radians",
    "reconstruct sino.npy -o x.npy --angles 0:180 --size 0": "--size",
    "reconstruct sino.npy -o x.npy --angles 0:180 --size 999999": "limit",
    "reconstruct sino.npy -o x.npy --angles 0:180 --center 99": "off the detector",
    "reconstruct sino.npy -o x.npy --angles 0:180 --fan 2,2": "source",
    "reconstruct sino.npy -o sino.npy --angles 0:180 --overwrite": "is an input",
    "reconstruct sino.npy -o line.npy --angles line.npy --overwrite": "is an input",
    "reconstruct kspace.npy -o x.npy": "--axes",
    "reconstruct kspace.npy -o x.npy --axes y,x": "does not fit",
    "reconstruct scan.h5 -o x.npy --angles 0:180": "own geometry",
    "reconstruct scan.h5 -o x.npy --method magic": "unknown method",
    "reconstruct scan.h5 -o x.npy --method zero-filled": "does not apply to ParallelBeam: it needs MRI's k-space",
    "reconstruct scan.h5 -o x.npy --method tv --set colour=red": "no setting",
    "reconstruct scan.h5 -o x.npy --method fbp --set filter=coffee": "unknown filter",
    "reconstruct scan.h5 -o x.npy --set noise": "KEY=VALUE",
    "reconstruct scan.h5 -o x.npy --weights sino.npy": "no lightning-recon network",
    "reconstruct scan.h5 -o x.npy --device cuda:99": "no device",
    "reconstruct sino.npy -o x.npy --angles 0:180 --dark sino.npy": "--dark",
    "reconstruct scan.h5 -o x.doc": "end the name in",
    "reconstruct scan.h5 -o sino.npy": "--overwrite",
    "reconstruct scan.h5 -o sino.npy/x.npy": "cannot write",
    "simulate sino.npy -o x.h5": "--views",
    "simulate sino.npy -o x.h5 --views 0": "views is 0",
    "simulate sino.npy -o x.h5 --views 5 --snr nan": "snr",
    "simulate sino.npy -o x.h5 --acceleration 2 --photons 9": "--photons",
    "simulate sino.npy -o x.npy --views 5": ".h5",
    "convert scan.h5 -o x.npy": "measurements",
    "evaluate sino.npy four.npy": "matching pair",
    "info three.txt": "no known image format",
    "dance": "invalid choice",
}


@pytest.mark.parametrize("command", BAD)
def test_bad_input(refused, command):
    arrays = {
        "line": np.ones(5),
        "four": np.ones((2, 2, 4, 4)),
        "nan": np.full((6, 8), np.nan),
        "sino": np.ones((6, 8)),
        "kspace": np.ones((2, 4, 4), complex),
    }
    for name, array in arrays.items():
        np.save(name, array)
    np.savez("two", a=np.eye(3), b=np.eye(3))
    for name, text in {
        "text.npy": "hello",
        "three.txt": "0 60 120",
        "eight.txt": "0 10 20 30 40 50 60 70",
    }.items():
        Path(name).write_text(text)
    lr.save(small_scan("parallel", phantom(16)), "scan.h5")
    assert BAD[command] in refused(*command.split())
