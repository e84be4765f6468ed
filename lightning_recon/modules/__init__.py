"""LightningModules: one to train each network, and the frozen `Reconstructor`."""

from lightning_recon.modules.callbacks import SaveRun
from lightning_recon.modules.dncnn import DnCNNModule
from lightning_recon.modules.reconstructor import Reconstructor

__all__ = ["DnCNNModule", "Reconstructor", "SaveRun"]
