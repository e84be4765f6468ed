# AUTOMAP, for `automap`. Its weights fit this one size and sampling, or those of --model.scan=FILE.
model:
  class_path: lightning_recon.modules.AutomapModule
  init_args:
    size: 64
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 16
    epoch_size: 16000
    sampling:
      views: 30
      acceleration: 4
      mask: uniform
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: automap
      default_hp_metric: false
