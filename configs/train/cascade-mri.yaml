# Fine-tunes the MRI cascade for measured scans, from magnitude images: simulated coils whose maps are estimated, the
# masks that scanners use, and a wide range of noise.
model:
  class_path: lightning_recon.modules.CascadeModule
  init_args:
    mode: end-to-end
    start_from: cascade
    patch_size: 48
    learning_rate: 0.002
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    modality: mri
    batch_size: 1
    epoch_size: 500
    val_slices: 4
    sampling:
      - {share: 22, coils: [2, 8], acceleration: [3, 7], mask: [random, random, equispaced, lines], simulated_snr: [16, 54]}
      - {share: 8, coils: [2, 8], acceleration: 2, mask: uniform, center_fraction: 0.1, simulated_snr: [14, 62]}
      - {share: 9, coils: [2, 8], acceleration: 3, mask: uniform, center_fraction: 0.1, simulated_snr: [14, 62]}
      - {share: 10, coils: [2, 8], acceleration: 4, mask: uniform, center_fraction: 0.1, simulated_snr: [16, 62]}
      - {share: 4, coils: [2, 8], acceleration: [1, 4], mask: [equispaced, random], partial_fourier: [0.62, 0.88], simulated_snr: [14, 50]}
      - {share: 3, coils: [2, 8], acceleration: [2, 8], mask: points, simulated_snr: [16, 50]}
      - {share: 24, acceleration: [2.5, 7], mask: [random, random, equispaced, lines], simulated_snr: [17, 55]}
      - {share: 4, acceleration: 2, mask: uniform, center_fraction: 0.1, simulated_snr: [16, 50]}
      - {share: 4, acceleration: 3, mask: uniform, center_fraction: 0.1, simulated_snr: [16, 50]}
      - {share: 5, acceleration: 4, mask: uniform, center_fraction: 0.08, simulated_snr: [16, 62]}
      - {share: 3, acceleration: [1, 3], mask: [equispaced, random], partial_fourier: [0.62, 1], simulated_snr: [14, 62]}
      - {share: 4, acceleration: [2, 8], mask: points, simulated_snr: [17, 60]}
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cascade-mri
      default_hp_metric: false
