# The post-processor for unet and coil-unet. CT or MRI follows from the data.
model:
  class_path: lightning_recon.modules.UNetModule
  init_args:
    preset: compact
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 3
    epoch_size: 3000
    sampling:
      views: [45, 150]
      acceleration: [3, 6]
      mask: [random, random, equispaced, uniform, lines]
      simulated_snr: [25, 55]
trainer:
  max_time: "00:00:20:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: unet
      default_hp_metric: false
