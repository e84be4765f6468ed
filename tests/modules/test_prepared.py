"""Training steps take what a loader's workers have prepared, or raw examples."""

import math
import pickle
from dataclasses import replace

import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from lightning_recon import modules
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.slices import Example
from lightning_recon.methods.learned.unrolling import RECIPES, Unrolling
from lightning_recon.methods.problem import Problem
from lightning_recon.modules.pool import without_weights
from lightning_recon.physics.devices import with_tensors
from lightning_recon.physics.scan import Frame
from tests.objects import phantom

CT = Example(phantom(32), None, "ct", Sampling(views=20), Frame(), 1)
MRI = replace(CT, image=phantom(32) + 0j, modality="mri")


def quiet(module):
    module.log_dict = lambda *args, **kwargs: None
    return module


@pytest.mark.parametrize(
    ("make", "example"),
    [
        (lambda: modules.DnCNNModule(patch_size=16), CT),
        (lambda: modules.UNetModule("mri", patch_size=16), MRI),
        (lambda: modules.TransformModule("ct", 2, 3), CT),
        (lambda: modules.CganModule("sinogram"), CT),
        (lambda: modules.CganModule("kspace", "enhancement", "mri"), MRI),
        (lambda: modules.CascadeModule(widths=(16,), patch_size=16), CT),
        (lambda: modules.CascadeModule("mri", "end-to-end", (16,), 2), MRI),
    ],
)
def test_a_prepared_example_gives_the_loss_of_a_raw_one(make, example):
    def loss(prepared):
        torch.manual_seed(0)
        module = quiet(make())
        one = pickle.loads(pickle.dumps(module.preparer()(example))) if prepared else example
        return module.training_step([one.to(torch.device("cpu"))], 0)

    torch.testing.assert_close(loss(prepared=True), loss(prepared=False))


class Deliveries(Dataset):
    def __init__(self, prepare):
        self.prepare = prepare

    def __len__(self):
        return 60

    def __getitem__(self, index):
        return self.prepare(replace(MRI, seed=index))


def started_steps(workers):
    module = quiet(modules.CascadeModule("mri", "stagewise", (8,), 4, None, 8, 1, 4, advance_every=2))
    starts = []
    for index, batch in enumerate(
        DataLoader(Deliveries(module.preparer()), collate_fn=list, num_workers=workers)
    ):
        starts += [index] if batch[0].start else []
        module.training_step(batch, index)
        assert len(module._pool) == min(index + 1, 4)
    # Four fill the pool. Then each takes 2 to 4 stages, at a stage every other step.
    assert 4 + 56 / 8 <= len(starts) <= 4 + 56 / 4
    assert len(module._waiting) <= 3
    # Tensors in shared memory would each hold a file open.
    kept = []
    with_tensors(module._pool, kept.append)
    assert kept
    assert not any(one.is_shared() for one in kept)
    return starts


def test_the_pool_gets_about_as_many_starts_as_it_takes_from_any_number_of_workers():
    assert started_steps(workers=0) == started_steps(workers=2)


def test_a_step_that_comes_before_any_start_changes_nothing():
    module = quiet(modules.CascadeModule("mri", widths=(8,), pool_size=1))
    supply = module.preparer()
    supply(MRI)
    module.training_step([supply(MRI)], 0).backward()
    assert not any(one.grad.any() for one in module.parameters())


def test_the_network_is_told_of_no_less_noise_than_its_recipe_allows():
    def first_condition(noise):
        unrolling = Unrolling(Problem.of(MRI.scan(), noise), without_weights(recipe=2))
        return float(unrolling.data_step().conditions[0])

    assert first_condition(1e-5) == pytest.approx(first_condition(1e-6))
    assert first_condition(1e-5) == pytest.approx(math.log(RECIPES[2].least_noise / 0.1) / 2)
