import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from lightning_recon.physics.linear_algebra import conjugate_gradient, conjugate_gradient_on_device


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 99),
    dtype=st.sampled_from([torch.float32, torch.complex64]),
    steps=st.integers(1, 4),
    size=st.sampled_from([0, 1e-10, 1, 1e6]),
    kind=st.sampled_from(["plain", "exact preconditioner", "no curvature"]),
)
def test_cg_that_reads_nothing_back_stops_where_the_usual_one_does(seed, dtype, steps, size, kind):
    generator = torch.Generator().manual_seed(seed)
    b, diagonal = (
        size * torch.randn(12, dtype=dtype, generator=generator),
        1 + torch.rand(12, generator=generator),
    )
    apply = torch.zeros_like if kind == "no curvature" else diagonal.mul
    precondition = diagonal.reciprocal().mul if kind == "exact preconditioner" else None
    torch.testing.assert_close(
        conjugate_gradient_on_device(apply, b, steps, 1e-4, precondition),
        conjugate_gradient(apply, b, steps, 1e-4, precondition),
        rtol=0,
        atol=1e-5 * size,
    )
