import threading

import pytest
import torch

import lightning_recon as lr
from lightning_recon.methods.side_by_side import side_by_side
from tests.objects import half_turn, phantom


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("views", [20, 40], ids=["sparse", "dense"])
def test_a_slice_is_the_same_alone_and_in_a_volume_with_any_number_of_threads(views, threads):
    beam = lr.ParallelBeam(64, half_turn(views))
    noise = 0.1 * torch.randn(4, *beam.data_shape, generator=torch.Generator().manual_seed(0))
    sinograms = beam(torch.stack([phantom(64, seed) for seed in range(4)])) + noise
    threads(2)
    volume = lr.reconstruct(lr.Scan(sinograms, beam)).image
    for count, number in ((1, 0), (2, 3)):
        threads(count)
        alone = lr.reconstruct(lr.Scan(sinograms[number], beam)).image
        torch.testing.assert_close(volume[number], alone, rtol=0, atol=1e-5)


def test_results_keep_their_order_when_a_later_item_ends_first(threads):
    second_is_done = threading.Event()

    def solve(item):
        assert item or second_is_done.wait(30)
        second_is_done.set()
        return -item

    threads(2)
    assert list(side_by_side(solve, range(7), 2)) == [(item, -item) for item in range(7)]
    assert torch.get_num_threads() == 2


def test_an_error_reaches_the_caller_and_stops_the_reading(threads):
    threads(2)
    items = iter(range(100))
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda item: 1 / (item - 3), items, 2))
    assert next(items) < 10
