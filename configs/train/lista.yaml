# Learned ISTA, for `unrolled`. CT or MRI follows from the data; each reads its own keys of `sampling`.
model:
  class_path: lightning_recon.modules.UnrolledModule
  init_args:
    preset: lista
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 1
    epoch_size: 1000
    val_slices: 8
    sampling:
      views: 60
      acceleration: 4
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: lista
      default_hp_metric: false
