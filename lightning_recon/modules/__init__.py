"""LightningModules: one to train each network, and the frozen `Reconstructor`."""

from lightning_recon.modules.automap import AutomapModule
from lightning_recon.modules.callbacks import SaveRun
from lightning_recon.modules.cascade import CascadeModule
from lightning_recon.modules.cgan import CganModule
from lightning_recon.modules.coil import CoilModule
from lightning_recon.modules.cyclegan import CycleGanModule
from lightning_recon.modules.dncnn import DnCNNModule
from lightning_recon.modules.reconstructor import Reconstructor
from lightning_recon.modules.self_supervised import SelfSupervisedModule
from lightning_recon.modules.transform import TransformModule
from lightning_recon.modules.unet import UNetModule
from lightning_recon.modules.unrolled import UnrolledModule

__all__ = [
    "AutomapModule",
    "CascadeModule",
    "CganModule",
    "CoilModule",
    "CycleGanModule",
    "DnCNNModule",
    "Reconstructor",
    "SaveRun",
    "SelfSupervisedModule",
    "TransformModule",
    "UNetModule",
    "UnrolledModule",
]
