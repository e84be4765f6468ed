# The denoiser for pnp-admm, pnp-fista and red. CT or MRI follows from the data.
model:
  class_path: lightning_recon.modules.DnCNNModule
  init_args:
    preset: compact
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 4
    epoch_size: 4000
trainer:
  max_time: "00:00:10:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: dncnn
      default_hp_metric: false
