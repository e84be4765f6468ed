"""Run the Triton kernels on the CPU. The interpreter must be chosen before they are imported."""

import warnings

import torch
from hypothesis import given, settings

import lightning_recon as lr
from lightning_recon.physics.ct.backends.triton_backend import TritonBackend
from tests.objects import error, half_turn, phantom
from tests.physics.geometries import assert_agrees, geometries


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(geometries(longest=14).filter(lambda g: g.spacing > 0.3))
def kernels_agree(geometry):
    assert_agrees(TritonBackend(geometry), 1e-4, slices=2)


def operators_pass_their_self_check():
    warnings.filterwarnings("error", "the triton projector")
    for kind, arguments in ((lr.ParallelBeam, ()), (lr.FanBeam, (40,))):
        beam, reference = (
            kind(16, half_turn(5), 24, *arguments, backend=name) for name in ("triton", "torch")
        )
        x = phantom(16).requires_grad_()
        (gradient,) = torch.autograd.grad(beam(x).square().sum() / 2, x)
        assert error(gradient, reference.normal(x.detach())) < 1e-5
        assert [type(backend) for backend in beam._backends.values()] == [TritonBackend]


if __name__ == "__main__":
    kernels_agree()
    operators_pass_their_self_check()
    print("agrees")
