# WavResNet, for `unet`, on simulated low-dose CT. MRI is undersampled instead.
# For AAPM's real pairs, train unet-low-dose with --model.preset=wavresnet.
model:
  class_path: lightning_recon.modules.UNetModule
  init_args:
    preset: wavresnet
    patch_size: 48
    patches_per_slice: 2
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    batch_size: 2
    epoch_size: 2000
    sampling:
      views: [360, 720]
      photons: [10000, 200000]
      acceleration: 4
      simulated_snr: [50, 60]
trainer:
  max_time: "00:00:20:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: wavresnet
      default_hp_metric: false
