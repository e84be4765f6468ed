# Fit the CoIL field of one slice. DATA is a scan file, or images that are measured as `sampling` says.
model:
  class_path: lightning_recon.modules.CoilModule
  init_args:
    preset: fast
data:
  class_path: lightning_recon.datamodules.RayDataModule
  init_args:
    sampling:
      views: 60
      snr: 40
trainer:
  max_epochs: 1
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: coil
      default_hp_metric: false
