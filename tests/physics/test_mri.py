import fastmri
import numpy as np
import pytest
import torch
from fastmri.data.subsample import RandomMaskFunc
from hypothesis import given
from hypothesis import strategies as st

import lightning_recon as lr
from lightning_recon.physics.mri.fourier import to_image, to_kspace
from lightning_recon.physics.mri.masks import MASKS, column_mask
from tests.objects import error


@given(st.integers(1, 20), st.integers(1, 20))
def test_transform_is_fastmris_at_any_size(height, width):
    x = torch.randn(height, width, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    assert error(to_kspace(x), torch.view_as_complex(fastmri.fft2c(torch.view_as_real(x)))) < 1e-5
    assert error(to_image(to_kspace(x)), x) < 1e-5


def test_default_mask_is_fastmris():
    expected = RandomMaskFunc([0.08], [4])((1, 368, 2), seed=(1, 2))[0].flatten().numpy()
    assert np.array_equal(column_mask(368, 4, seed=(1, 2)), expected)


@given(st.sampled_from(MASKS), st.integers(200, 400), st.sampled_from([2, 4, 8]), st.integers(0, 99))
def test_masks_keep_the_centre_and_about_their_budget(kind, width, acceleration, seed):
    mask = column_mask(width, acceleration, kind, seed=seed)
    assert mask[width // 2 - 3 : width // 2 + 4].all()
    assert mask.mean() == pytest.approx(1 / acceleration, abs=0.09)


def test_the_papers_masks():
    uniform = column_mask(320, 4, "uniform")
    assert uniform[::4].all()
    assert uniform.sum() == 80 + 19 - 5
    assert column_mask(320, 4, "lines").sum() == 80


def test_a_centre_above_the_budget_is_refused():
    with pytest.raises(lr.InputError, match=r"0 to 0\.125"):
        column_mask(320, 8, center_fraction=0.2)
