"""Training under Lightning's own loop on the pretend accelerator, counting what each step reads back."""

import pickle
from dataclasses import replace

import lightning
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils.data import DataLoader

from lightning_recon import modules
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.slices import Example
from lightning_recon.modules.cgan_inputs import Consensus
from lightning_recon.physics.mri.cartesian import CartesianFourier
from lightning_recon.physics.scan import Frame
from tests.objects import phantom

WEDGE, SPARSE = Sampling(views=20, arc=100), Sampling(views=20)
COILS = Sampling(acceleration=2, coils=2, center_fraction=0.4)


class Pretend(CPUAccelerator):
    def setup_device(self, device):
        pass


class Counter(lightning.Callback):
    """Notes the reads from the start of each step to the start of the next, or to the end of the last."""

    def __init__(self, reads):
        self.reads, self.marks = reads, []

    def on_train_batch_start(self, *_):
        self.marks.append(len(self.reads))

    on_train_epoch_end = on_train_batch_start

    def steps(self):
        return [self.reads[start:end] for start, end in zip(self.marks, self.marks[1:], strict=False)]


def reads_in_fit(module, examples, device, reads):
    """Train for a step an example, of which only the last is logged, and validate. Returns each step's reads."""
    prepare = pickle.loads(pickle.dumps(module.preparer()))
    prepared = [pickle.loads(pickle.dumps(prepare(example))) for example in examples]
    assert module.role != "enhancement" or isinstance(prepared[0], Consensus)
    counter = Counter(reads)
    trainer = lightning.Trainer(
        accelerator=Pretend(),
        strategy=SingleDeviceStrategy(device),
        callbacks=[counter, modules.SaveRun()],
        logger=lightning.pytorch.loggers.CSVLogger("."),
        max_epochs=1,
        max_time="01:00:00:00",
        log_every_n_steps=len(examples),
        num_sanity_val_steps=0,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, DataLoader(prepared, collate_fn=list))
    assert "train/loss" in trainer.progress_bar_metrics
    module.to(device).eval()
    with torch.no_grad():
        module.validation_step([examples[0].to(device)], 0)
    return counter.steps()


def trainings():
    """Yield the name, module and examples of each kind of training."""
    for modality, domain in (("ct", "sinogram"), ("mri", "kspace")):
        one = Example(phantom(32) + (0j if modality == "mri" else 0), None, modality, WEDGE, Frame(), 0)
        # From 64 pixels on, a CT stage looks for the object's box.
        large = replace(one, sampling=SPARSE, image=phantom(64))
        unrolled = large if modality == "ct" else replace(one, sampling=COILS).with_simulated_coils()
        assert modality == "ct" or unrolled.maps is not None
        small = {"widths": (16,), "stages": 3, "patch_size": 16}
        kinds = {
            "dncnn": (modules.DnCNNModule(modality, patch_size=16, patches_per_slice=1), one),
            "unet": (modules.UNetModule(modality, patch_size=16, patches_per_slice=1, optimizer="adam"), one),
            "completion": (modules.CganModule(domain, modality=modality), one),
            "enhancement": (modules.CganModule(domain, "enhancement", modality), one),
            "image-cgan": (modules.CganModule("image", modality=modality), one),
            "stagewise": (modules.CascadeModule(modality, pool_size=1, advance_every=1, **small), unrolled),
            "end-to-end": (modules.CascadeModule(modality, "end-to-end", **small), unrolled),
            "transform": (modules.TransformModule(modality, 2, 3), one),
        }
        # Between them, these two take each kind of data step.
        preset = "primal-dual" if modality == "ct" else "admm-net"
        kinds["unrolled"] = modules.UnrolledModule(modality, preset, 1, optimizer="adam"), one
        if modality == "ct":
            kinds["cyclegan"] = modules.CycleGanModule(patch_size=8), replace(one, low_dose=one.image)
        else:
            fourier = CartesianFourier(torch.ones(8, 8))
            kinds["automap"] = modules.AutomapModule(modality, operator=fourier, filters=2), one
        for name, (module, example) in kinds.items():
            # With seed 1 an enhancement step runs the network in training first, and with 11 it does not.
            seeds = (0, 1, 2, 3) if name == "stagewise" else (1, 11)
            yield f"{name} {modality}", module, [replace(example, seed=seed) for seed in seeds]
