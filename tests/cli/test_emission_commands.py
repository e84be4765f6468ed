"""PET and SPECT from the command line, and the examples of their page."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import lightning_recon as lr
from tests.objects import disc, error, half_turn, phantom, write_array

PAGE = (Path(__file__).parents[2] / "docs/emission.md").read_text("utf-8")
ACTIVITY = np.stack([50 * phantom(32), 0 * phantom(32), 80 * phantom(32, 1)])
PET = ("simulate", "activity.npy", "--views", 24, "--emission", "pet", "-o", "scan.h5")


@pytest.fixture(autouse=True)
def activity(tmp_path):
    np.save(tmp_path / "activity.npy", ACTIVITY)


def test_a_volume_comes_back_in_its_own_units(cli):
    cli(*PET, "--counts", 4e5)
    scan = lr.load("scan.h5")
    assert float(scan.data.sum()) == pytest.approx(3 * 4e5, rel=0.005)
    assert (scan.data == scan.data.round()).all()
    assert np.allclose(scan.attenuation_maps[ACTIVITY > 10], 0.0096)
    assert not scan.attenuation_maps[1].any()
    assert re.search(r"modality: +PET\n.*counts: ", cli("info", "scan.h5"), re.DOTALL)
    cli("reconstruct", "scan.h5", "-o", "image.npy", "--report", "page.html", "--strict")
    assert error(np.load("image.npy"), ACTIVITY) < 0.2
    assert "views down, bins across" in Path("page.html").read_text("utf-8")
    cli("reconstruct", "scan.h5", "-o", "last.npy", "--slices", "2:")
    assert np.array_equal(np.load("last.npy")[0], np.load("image.npy")[2])


def test_predict_gives_what_reconstruct_does(cli):
    cli(*PET)
    cli("reconstruct", "scan.h5", "-o", "image.npy", "--method", "mlem")
    cli(
        "predict",
        "--config",
        "pnp-admm",
        "--data.root=scan.h5",
        "--model.method=mlem",
        "--model.extension=.npy",
    )
    assert np.array_equal(np.load(*Path("outputs").rglob("scan.npy")), np.load("image.npy"))


def test_maps_in_hounsfield_units_and_per_millimetre(cli):
    body, bone = disc((32, 32), 13).numpy(), disc((32, 32), 3).numpy()
    np.save("ct.npy", 1000 * (body + bone) - 1000)
    np.save("map.npy", 0.0096 * (body + bone / 2))
    for name, expected in (("ct.npy", np.load("map.npy")), ("map.npy", np.load("map.npy")), ("none", 0)):
        cli(*PET, "--attenuation-map", name, "--overwrite")
        assert np.allclose(lr.load("scan.h5").operator.emission_attenuation(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--snr", 30), "give --counts"),
        (("--photons", 100), "does not go with --emission"),
        (("--radius", 200), "SPECT camera"),
        (("--counts", 0), "counts is 0"),
        (("--emission", "ct"), "choose from pet, spect"),
        (("--attenuation-map", "small.npy"), "resample"),
        (("--attenuation-map", "activity.npy"), "per mm"),
        (("--attenuation-map", "absent.npy"), "does not exist"),
    ],
)
def test_bad_flags(refused, flags, words):
    np.save("small.npy", np.zeros((8, 8)))
    assert words in refused(*PET, *flags)


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (ACTIVITY - 20, "negative"),
        (1j * ACTIVITY, "complex"),
        (0 * ACTIVITY, "zero everywhere"),
        (20 * ACTIVITY[0] - 1000, "HU"),
    ],
)
def test_images_that_are_no_activity(refused, images, words):
    np.save("activity.npy", images)
    assert words in refused(*PET)


def test_emission_flags_need_emission(refused):
    assert "add --emission" in refused(*PET[:4], *PET[6:], "--counts", 1e5)


def test_the_pages_commands(cli):
    write_array(Path("activity.nii.gz"), ACTIVITY[:1], np.diag([-8.0, -8, 8, 1]))
    ct = 1000 * disc((32, 32), 15).numpy()[None] - 1000
    write_array(Path("ct.nii.gz"), ct, np.diag([-8.0, -8, 8, 1]), hounsfield=True)
    np.save(
        "counts.npy", np.random.default_rng(0).poisson(lr.ParallelBeam(32, half_turn(30))(4 * phantom(32)))
    )
    for block in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL):
        for line in block.splitlines():
            cli(*shlex.split(line, comments=True)[1:])
    assert error(np.load("osem.npy"), ACTIVITY[:1]) < 0.3
    assert error(np.load("bare.npy"), 4 * phantom(32)) < 0.25


def test_the_pages_python():
    scope = {}
    exec(*re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), scope)
    assert error(scope["result"].image, scope["activity"]) < 0.3
