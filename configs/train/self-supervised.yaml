# Fine-tunes the shipped cascade on scans that have no references. DATA is a folder of sinograms or k-space.
model:
  class_path: lightning_recon.modules.SelfSupervisedModule
  init_args:
    start_from: cascade
data:
  class_path: lightning_recon.datamodules.MeasurementDataModule
trainer:
  max_time: "00:00:15:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: self-supervised
      default_hp_metric: false
