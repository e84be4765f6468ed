# Fine-tunes the CT cascade on whole slices: sparse views, dense scans at any dose, wedges and fan beams.
model:
  class_path: lightning_recon.modules.CascadeModule
  init_args:
    mode: end-to-end
    start_from: cascade
    learning_rate: 0.0012
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    modality: ct
    batch_size: 1
    epoch_size: 500
    val_slices: 4
    sampling:
      - {share: 52, views: [52, 135], simulated_snr: [28, 53]}
      - {share: 4, views: [18, 55], simulated_snr: [25, 60], start: [0, 180], phantoms: 0.2}
      - {share: 9, size: [192, 320], views: [18, 125], simulated_snr: [25, 70], start: [0, 180], phantoms: 0.65}
      - {share: 3, size: [256, 512], views: [40, 200], fan: [900, 600], simulated_snr: [28, 60], start: [0, 360], phantoms: 0.3}
      - {share: 3, size: [256, 512], views: [45, 200], photons: [3000, 1000000], simulated_snr: null, phantoms: 0.25}
      - {share: 4, size: [256, 512], views: [205, 720], photons: [1000, 500000], simulated_snr: null, phantoms: 0.25}
      - {share: 4, size: [512, 1200], crop: 256, views: [103, 400], photons: [300, 300000], simulated_snr: null, phantoms: 0.25}
      - {share: 4, size: [256, 1100], crop: 256, views: [103, 400], simulated_snr: [20, 65], phantoms: 0.35}
      - {share: 2, size: [256, 900], crop: 256, views: [103, 500], fan: [450, 300], photons: [300, 300000], simulated_snr: null, phantoms: 0.3}
      - {share: 11, size: [112, 176], views: [40, 150], arc: [55, 155], start: [0, 360], simulated_snr: [35, 58], phantoms: 0.3}
      - {share: 9, size: [208, 320], views: [50, 200], arc: [55, 155], start: [0, 360], simulated_snr: [30, 62], phantoms: 0.35}
      - {share: 2, size: [208, 320], views: [60, 240], fan: [700, 300], arc: [60, 200], start: [0, 360], simulated_snr: [30, 60], phantoms: 0.4}
      - {share: 3, size: [400, 512], views: [60, 300], arc: [55, 155], start: [0, 360], simulated_snr: [35, 62], phantoms: 0.2}
trainer:
  max_time: "00:01:00:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cascade-ct
      default_hp_metric: false
