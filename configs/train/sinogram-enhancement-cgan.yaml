# Data enhancement for CT: dipiir's data agent.
# With the paper preset, set start_from to null.
model:
  class_path: lightning_recon.modules.CganModule
  init_args:
    domain: sinogram
    task: enhancement
    start_from: completion
    learning_rate: 0.002
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    modality: ct
    batch_size: 2
    epoch_size: 600
    val_slices: 6
    sampling:
      - {share: 5, views: 90, arc: 90, start: [0, 360], snr: [40, 60]}
      - {share: 2, views: [60, 150], arc: [85, 150], start: [0, 360], snr: [35, 60]}
      - {share: 1, views: [45, 135], snr: [28, 52]}
trainer:
  max_time: "00:00:10:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: sinogram-enhancement-cgan
      default_hp_metric: false
