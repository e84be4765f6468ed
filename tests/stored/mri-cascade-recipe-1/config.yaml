# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cascade
      version: null
      log_graph: false
      default_hp_metric: false
      prefix: ''
      sub_dir: null
      comment: ''
      purge_step: null
      max_queue: 10
      flush_secs: 120
      filename_suffix: ''
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: 12
  min_steps: null
  max_time: 00:01:00:00
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: false
  enable_progress_bar: null
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: checkpoints
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: lightning_recon.modules.CascadeModule
  init_args:
    mode: stagewise
    widths:
    - 4
    - 4
    stages: null
    start_from: null
    patch_size: 16
    patches: 8
    pool_size: 2
    advance_every: 5
    optimizer: adam
    learning_rate: 0.004
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    root: null
    modality: mri
    sampling:
    - views:
      - 50
      - 135
      arc: null
      start: 0.0
      fan: null
      photons: null
      acceleration:
      - 3.0
      - 6.0
      mask:
      - random
      - random
      - equispaced
      - lines
      center_fraction: null
      snr:
      - 28.0
      - 53.0
      share: 64.0
    - views:
      - 28
      - 55
      arc: null
      start:
      - 0.0
      - 180.0
      fan: null
      photons: null
      acceleration:
      - 5.0
      - 8.5
      mask:
      - random
      - equispaced
      center_fraction: null
      snr:
      - 25.0
      - 60.0
      share: 6.0
    - views:
      - 135
      - 720
      arc: null
      start: 0.0
      fan: null
      photons: null
      acceleration:
      - 1.5
      - 4.0
      mask:
      - random
      - equispaced
      - uniform
      center_fraction: null
      snr:
      - 25.0
      - 65.0
      share: 7.0
    - views:
      - 45
      - 200
      arc:
      - 85.0
      - 150.0
      start:
      - 0.0
      - 360.0
      fan: null
      photons: null
      acceleration:
      - 2.0
      - 8.0
      mask: points
      center_fraction: null
      snr:
      - 35.0
      - 60.0
      share: 14.0
    - views:
      - 40
      - 360
      arc: null
      start:
      - 0.0
      - 360.0
      fan:
      - 900.0
      - 600.0
      photons: null
      acceleration:
      - 2.0
      - 8.0
      mask: uniform
      center_fraction: null
      snr:
      - 28.0
      - 60.0
      share: 5.0
    - views:
      - 60
      - 240
      arc:
      - 90.0
      - 240.0
      start:
      - 0.0
      - 360.0
      fan:
      - 1500.0
      - 600.0
      photons: null
      acceleration:
      - 2.0
      - 8.0
      mask: random
      center_fraction: null
      snr:
      - 15.0
      - 60.0
      share: 2.0
    - views:
      - 45
      - 400
      arc: null
      start: 0.0
      fan: null
      photons:
      - 3000.0
      - 1000000.0
      acceleration:
      - 2.0
      - 8.0
      mask:
      - random
      - lines
      center_fraction: null
      snr: null
      share: 7.0
    measurements: null
    dose: full
    repeat: null
    batch_size: 1
    epoch_size: 2500
    val_fraction: 0.1
    val_slices: 1
    held_out_only: false
    num_workers: 0
    seed: 0
ckpt_path: null
weights_only: true
