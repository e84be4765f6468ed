"""DataModules that load lazily and simulate measurements on the fly."""

from lightning_recon.datamodules.measurements import MeasurementDataModule
from lightning_recon.datamodules.module import (
    AAPMDataModule,
    FastMRIDataModule,
    ImageFolderDataModule,
    ReconDataModule,
    SampleDataModule,
)
from lightning_recon.datamodules.rays import RayDataModule
from lightning_recon.datamodules.sampling import Sampling
from lightning_recon.datamodules.unpaired import UnpairedDoseDataModule

__all__ = [
    "AAPMDataModule",
    "FastMRIDataModule",
    "ImageFolderDataModule",
    "MeasurementDataModule",
    "RayDataModule",
    "ReconDataModule",
    "SampleDataModule",
    "Sampling",
    "UnpairedDoseDataModule",
]
