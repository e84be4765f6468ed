"""What preparation finds in cone-beam pictures of spheres, whose projections are analytic."""

import numpy as np
import pytest
import torch

import lightning_recon as lr
from lightning_recon.preparation.ct.sideways import is_sideways
from tests.cone_scans import Rig, random_spheres
from tests.objects import error


def load(folder, pictures, arc=360, **flags):
    np.save(folder / "pictures.npy", pictures)
    return lr.load(folder / "pictures.npy", angles=f"0:{arc}", **{"cone": (60, 60), "pixel": 1} | flags)


def fdk(scan):
    return scan.frame.show(scan.operator.fbp(scan.data))


def tilt_of(scan):
    return np.rad2deg(scan.operator.arguments()["tilt"])


def test_a_horizontal_tilted_axis_and_a_backward_turn_are_found_and_named(tmp_path):
    rig = Rig(offset=2.3, tilt=-2.5)
    scan = load(tmp_path, rig.counts(np.arange(48) * -7.5).swapaxes(1, 2))
    notes = " ".join(scan.origin["notes"])
    assert "lies horizontally" in notes
    assert "angles are negated" in notes
    assert scan.origin["center"] == pytest.approx(23.5 + 2.3, abs=0.05)
    assert tilt_of(scan) == pytest.approx(-2.5, abs=0.15)
    assert error(fdk(scan), torch.from_numpy(rig.volume())) < 0.17


def test_axes_that_contradict_a_horizontal_axis_get_a_warning(tmp_path):
    pictures = Rig(32, 32).counts(np.arange(12) * 30.0).swapaxes(1, 2)
    scan = load(tmp_path, pictures, axes="view,row,bin", skip="direction,tilt,field-of-view")
    assert scan.origin["notes"][0].startswith("Warning: As it is read, the rotation axis seems to lie horiz")


def test_a_true_scanner_is_left_as_it_is_and_lengths_may_be_pixels(tmp_path):
    rig = Rig()
    scan = load(tmp_path, rig.line_integrals(np.arange(48) * 7.5), pixel=None, skip="direction")
    assert (scan.origin.get("center"), tilt_of(scan), scan.frame.affine) == (None, 0, None)
    assert error(fdk(scan), torch.from_numpy(rig.volume())) < 0.17


def test_a_short_scan_shows_its_axis_and_direction(tmp_path):
    rig = Rig(offset=-1.6)
    scan = load(tmp_path, rig.counts(np.arange(55) * -4.0), 220)
    assert scan.origin["center"] == pytest.approx(23.5 - 1.6, abs=0.2)
    assert error(fdk(scan), torch.from_numpy(rig.volume())) < 0.2


@pytest.mark.parametrize("holds", ["counts", "transmission"])
def test_an_offset_detector_with_air_at_one_end_gives_the_whole_field(tmp_path, holds):
    rig = Rig(40, 64, 80, 80, offset=20, tilt=1.5, spheres=random_spheres(30) * [1.7, 1.7, 1, 1, 1])
    counts = rig.counts(np.arange(40) * 9.0)
    scan = load(tmp_path, counts if holds == "counts" else counts / 50000, cone=(80, 80), skip="direction")
    assert f"taken as {holds}" in scan.origin["notes"][0]
    assert tilt_of(scan) == pytest.approx(1.5, abs=0.3)
    volume = fdk(scan)
    margin = (volume.shape[-1] - 64) // 2
    assert margin > 10
    assert error(volume[:, margin:-margin, margin:-margin], torch.from_numpy(rig.volume())) < 0.35


@pytest.mark.parametrize("seed", range(4))
def test_only_pictures_on_their_side_are_called_so(seed):
    pictures = Rig(rows=32, bins=32, spheres=random_spheres(seed=seed)).counts(np.arange(12) * 30.0) * 1.0
    assert (is_sideways(pictures), is_sideways(pictures.swapaxes(1, 2))) == (False, True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"cone": (5, 5)}, "source lies inside the volume"),
        ({"cone": (-1, 5)}, "give the distances"),
        ({"pixel": 0}, "--pixel"),
        ({"fan": (100, 100)}, "--cone makes the beam a cone"),
    ],
)
def test_impossible_distances_are_refused(tmp_path, flags, words):
    with pytest.raises(lr.InputError, match=words):
        load(tmp_path, Rig().counts([0, 90, 180]), **flags)


def test_the_measured_cylinder(shared):
    flags = {"angles": "0:360", "cone": (308.7, 149), "pixel": 0.3703, "slices": "70:71"}
    scan = lr.load(shared / "ct/measured/cylinder", **flags)
    assert "lies horizontally" in scan.origin["notes"][0]
    assert scan.operator.angles[1] < 0  # As RTK needs them.
    assert abs(scan.origin["center"] - 174.5) == pytest.approx(2.5, abs=0.5)
    assert abs(tilt_of(scan)) == pytest.approx(1, abs=0.3)
    assert fdk(scan).shape == (1, 350, 350)
