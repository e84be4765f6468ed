# The network behind `cascade` and `auto`. CT or MRI follows from the data; each reads its own keys of `sampling`.
model:
  class_path: lightning_recon.modules.CascadeModule
  init_args:
    mode: stagewise
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 1
    epoch_size: 2500
    val_slices: 4
    sampling:
      - {share: 64, views: [50, 135], simulated_snr: [28, 53], acceleration: [3, 6], mask: [random, random, equispaced, lines]}
      - {share: 6, views: [28, 55], start: [0, 180], simulated_snr: [25, 60], acceleration: [5, 8.5], mask: [random, equispaced]}
      - {share: 7, views: [135, 720], simulated_snr: [25, 65], acceleration: [1.5, 4], mask: [random, equispaced, uniform]}
      - {share: 14, views: [45, 200], arc: [85, 150], start: [0, 360], simulated_snr: [35, 60], acceleration: [2, 8], mask: points}
      - {share: 5, views: [40, 360], fan: [900, 600], start: [0, 360], simulated_snr: [28, 60], acceleration: [2, 8], mask: uniform}
      - {share: 2, views: [60, 240], fan: [1500, 600], arc: [90, 240], start: [0, 360], simulated_snr: [15, 60], acceleration: [2, 8]}
      - {share: 7, views: [45, 400], photons: [3000, 1000000], simulated_snr: null, acceleration: [2, 8], mask: [random, lines]}
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cascade
      default_hp_metric: false
