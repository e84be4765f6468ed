# Fine-tunes the CT cascade on discs cut from the slices, for many quick steps. `cascade-ct` should follow it.
model:
  class_path: lightning_recon.modules.CascadeModule
  init_args:
    mode: end-to-end
    start_from: cascade
    learning_rate: 0.002
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    modality: ct
    batch_size: 1
    epoch_size: 1500
    val_slices: 4
    sampling:
      - {share: 46, crop: 192, views: [27, 70], simulated_snr: [25, 50], start: [0, 180], phantoms: 0.04}
      - {share: 7, crop: 192, views: [12, 30], simulated_snr: [22, 60], start: [0, 180], phantoms: 0.3}
      - {share: 6, size: [192, 400], crop: 192, views: [16, 75], simulated_snr: [25, 70], start: [0, 180], phantoms: 0.6}
      - {share: 3, crop: 192, views: [20, 75], fan: [350, 250], simulated_snr: [25, 60], start: [0, 360], phantoms: 0.3}
      - {share: 3, crop: 192, views: [24, 75], photons: [2000, 1000000], simulated_snr: null, phantoms: 0.25}
      - {share: 9, size: [256, 1100], crop: 192, views: [77, 300], photons: [300, 300000], simulated_snr: null, phantoms: 0.25}
      - {share: 5, size: [256, 1100], crop: 192, views: [77, 300], simulated_snr: [20, 65], phantoms: 0.35}
      - {share: 2, size: [256, 900], crop: 192, views: [77, 400], fan: [350, 250], photons: [300, 300000], simulated_snr: null, phantoms: 0.3}
      - {share: 15, size: [112, 160], views: [40, 150], arc: [55, 155], start: [0, 360], simulated_snr: [35, 58], phantoms: 0.3}
      - {share: 1, size: [112, 160], views: [40, 200], fan: [300, 150], arc: [60, 200], start: [0, 360], simulated_snr: [30, 58], phantoms: 0.4}
      - {share: 3, size: [208, 256], views: [50, 180], arc: [55, 155], start: [0, 360], simulated_snr: [30, 62], phantoms: 0.3}
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cascade-ct-discs
      default_hp_metric: false
