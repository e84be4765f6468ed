import numpy as np
import pytest
import torch
from skimage.transform import iradon

import lightning_recon as lr
from lightning_recon.physics.ct.fbp import FILTERS, view_cells
from lightning_recon.preparation.ct.axis import estimate_axis
from tests.objects import disc, error, half_turn, phantom

SHAPE = (96, 110)
UNEVEN = np.concatenate([np.linspace(0, 1, 150, endpoint=False), np.linspace(1, np.pi, 70, endpoint=False)])
BEAMS = {
    "half turn": lambda: lr.ParallelBeam(SHAPE, half_turn(180)),
    "full turn with both ends": lambda: lr.ParallelBeam(SHAPE, np.linspace(0, 2 * np.pi, 361)),
    "three quarters": lambda: lr.ParallelBeam(SHAPE, 1.5 * half_turn(270) - 1),
    "uneven and shuffled": lambda: lr.ParallelBeam(SHAPE, np.random.default_rng(0).permutation(UNEVEN)),
    "small pixels": lambda: lr.ParallelBeam(SHAPE, half_turn(180), 151, 0.008, 0.01),
    "off centre": lambda: lr.ParallelBeam(SHAPE, half_turn(180), 130, center=55.3),
    "half detector": lambda: lr.ParallelBeam(SHAPE, 2 * half_turn(360), 70, center=14.2),
    "fan": lambda: lr.FanBeam(SHAPE, 2 * half_turn(360), 200, 130, 70),
    "short fan": lambda: lr.FanBeam(SHAPE, np.deg2rad(np.arange(100, 335)), 180, 130, 70),
    "short fan, backwards": lambda: lr.FanBeam(SHAPE, -np.deg2rad(np.arange(260)), 180, 65, 35, 0.5, 0.5),
    "offset fan": lambda: lr.FanBeam(SHAPE, 2 * half_turn(360), 130, 130, 70, center=25, src_offset=4),
    "short offset fan": lambda: lr.FanBeam(SHAPE, np.deg2rad(np.arange(245)), 200, 130, 70, src_offset=9),
}


@pytest.mark.parametrize("name", BEAMS)
def test_disc_comes_back_flat_in_place_and_in_value(name):
    beam, truth = BEAMS[name](), 3 * disc(SHAPE, 30, 9, -5)
    image = beam.fbp(beam(truth))
    inside = image[disc(SHAPE, 26, 9, -5) == 1]
    assert float(inside.mean()) == pytest.approx(3, rel=0.005)
    assert float(inside.std()) < 0.03
    assert abs(float(image[disc(SHAPE, 36, 9, -5) == 0].mean())) < 0.01
    assert error(image, truth) < 0.06


@pytest.mark.parametrize("name", FILTERS)
def test_analytic_disc_within_one_percent(name):
    t = np.arange(128) - 63.5
    sinogram = torch.tensor(2 * np.sqrt(np.clip(40**2 - t**2, 0, None))).expand(180, -1).float()
    image = lr.ParallelBeam(128, half_turn(180)).fbp(sinogram, name)
    assert float((image[disc((128, 128), 34) == 1] - 1).abs().max()) < 0.01


@pytest.mark.parametrize("name", FILTERS)
def test_matches_scikit_image(name):
    beam, circle = lr.ParallelBeam(129, half_turn(90)), disc((129, 129), 60)
    sinogram = beam(phantom(129) * circle)
    expected = torch.from_numpy(iradon(sinogram.numpy().T, np.rad2deg(beam.angles), filter_name=name))
    assert error(beam.fbp(sinogram, name) * circle, expected * circle) < 5e-3


def test_a_missing_wedge_is_given_to_no_view():
    cells, (start, length) = view_cells(np.deg2rad(np.arange(30, 120)), np.pi)
    assert np.allclose(np.rad2deg(cells), 1, atol=1e-3)
    assert np.rad2deg([start % np.pi, length]) == pytest.approx([29.5, 90], abs=1e-3)


def test_finds_the_axis():
    beam = lr.ParallelBeam(SHAPE, half_turn(90), 130, center=57.4)
    axis = estimate_axis(beam(disc(SHAPE, 30, 9, -5)).numpy() + 0.5, beam.geometry)
    assert axis.column == pytest.approx(57.4, abs=0.1)


@pytest.mark.parametrize("angles", [half_turn(180), np.linspace(0, np.pi, 181), 2 * half_turn(200)])
def test_finds_the_axis_of_an_object_wider_than_the_detector(angles):
    beam = lr.ParallelBeam(200, angles, 110, center=61.3)
    assert estimate_axis(beam(phantom(200)).numpy(), beam.geometry).column == pytest.approx(61.3, abs=0.5)


@pytest.mark.parametrize(
    ("arcs", "complete"),
    [
        ([(0, 180)], True),
        ([(0, 90), (270, 360)], True),
        ([(0, 70), (110, 180)], False),
        ([(0, 90), (180, 270)], False),
    ],
)
def test_completeness_goes_by_directions(arcs, complete):
    angles = np.deg2rad(np.concatenate([np.arange(*arc) for arc in arcs]))
    assert lr.ParallelBeam(16, angles).is_complete == complete
