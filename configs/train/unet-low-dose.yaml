# AAPM's quarter-dose slices to their full-dose twins. Apply it with predict/unet-low-dose.yaml.
model:
  class_path: lightning_recon.modules.UNetModule
  init_args:
    preset: compact
data:
  class_path: lightning_recon.datamodules.AAPMDataModule
  init_args:
    batch_size: 3
    epoch_size: 3000
    dose: quarter
    sampling:
      views: 720
      snr: null
trainer:
  max_time: "00:00:20:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: unet-low-dose
      default_hp_metric: false
