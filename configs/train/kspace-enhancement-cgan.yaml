# Data enhancement for MRI: dipiir's data agent.
# With the paper preset, set start_from to null.
model:
  class_path: lightning_recon.modules.CganModule
  init_args:
    domain: kspace
    task: enhancement
    pixel_loss: pseudo-huber
    start_from: completion
    learning_rate: 0.002
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    modality: mri
    batch_size: 3
    epoch_size: 4000
    val_slices: 6
    sampling:
      - {share: 2, acceleration: 4, mask: uniform, simulated_snr: [35, 70]}
      - {share: 1, acceleration: [3, 8], mask: [random, equispaced, uniform, lines], simulated_snr: [25, 60]}
trainer:
  max_time: "00:00:10:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: kspace-enhancement-cgan
      default_hp_metric: false
