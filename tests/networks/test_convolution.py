import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from lightning_recon.networks import convolution
from lightning_recon.networks.resunet import ResUNet


@pytest.fixture(scope="module", autouse=True)
def winograd_everywhere():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convolution, "_winograd_is_fastest", lambda: True)
        yield


def with_gradients(output, inputs):
    probe = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    return [output.detach(), *torch.autograd.grad((output * probe).sum(), inputs)]


def assert_agree(ours, exact):
    for one, other in zip(ours, exact, strict=True):
        assert (one - other).norm() <= 3e-5 * other.norm() + 1e-6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(st.integers(1, 3), st.integers(1, 34), st.integers(1, 23), st.integers(1, 41)),
    st.integers(1, 34),
    st.sampled_from(["plain", "relu", "add"]),
    st.integers(1, 3),
)
def test_a_layer_and_its_gradients_equal_torchs_in_double_precision(shape, outputs, ending, threads):
    torch.manual_seed(0)
    layer, before = nn.Conv2d(shape[1], outputs, 3, padding=1), torch.get_num_threads()
    arrays = torch.randn(shape), torch.randn(shape[0], outputs), torch.randn(shape[0], outputs, *shape[2:])
    results = []
    torch.set_num_threads(threads)
    try:
        for dtype in (torch.float32, torch.float64):
            x, shift, add = (one.to(dtype).requires_grad_() for one in arrays)
            added = [add] if ending == "add" else []
            output = convolution.convolve(layer.to(dtype), x, shift, ending == "relu", *added)
            results.append(with_gradients(output, [x, shift, *added, *layer.parameters()]))
    finally:
        torch.set_num_threads(before)
    assert_agree(*results)


def test_a_whole_network_agrees_with_torchs_layers():
    torch.manual_seed(0)
    network = ResUNet(3, 2, (16, 24, 32), blocks=1, conditions=4)
    nn.init.normal_(network.tail.weight, std=0.1)
    x, condition, results = torch.randn(2, 3, 21, 30), torch.randn(2, 4), []
    for dtype in (torch.float32, torch.float64):
        output = network.to(dtype)(x.to(dtype), condition.to(dtype))
        results.append(with_gradients(output, list(network.parameters())))
    assert_agree(*results)


def test_a_nan_is_not_lost_in_the_relu():
    x = torch.zeros(1, 8, 8, 8)
    x[0, 0, 3, 3] = torch.nan
    assert convolution.convolve(nn.Conv2d(8, 16, 3, padding=1), x, relu=True)[0, :, 3, 3].isnan().all()
