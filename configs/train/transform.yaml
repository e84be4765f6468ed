# The sparsifying transforms behind `transform --set learn=beforehand`. CT or MRI follows from the data.
model:
  class_path: lightning_recon.modules.TransformModule
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 2
    epoch_size: 2000
    val_slices: 4
trainer:
  max_time: "00:00:03:00"
  max_epochs: -1
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: transform
      default_hp_metric: false
