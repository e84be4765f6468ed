# The image agent. CT or MRI follows from the data.
# With the paper preset, set start_from to null.
model:
  class_path: lightning_recon.modules.CganModule
  init_args:
    domain: image
    start_from: denoiser
    learning_rate: 0.002
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 2
    epoch_size: 4000
    val_slices: 6
    sampling:
      - {share: 2, views: 90, arc: 90, start: [0, 360], acceleration: 4, mask: uniform, simulated_snr: [40, 60]}
      - {share: 1, views: [45, 135], arc: [90, 180], acceleration: [3, 8], mask: [random, equispaced], simulated_snr: [30, 60]}
trainer:
  max_time: "00:00:10:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: image-cgan
      default_hp_metric: false
