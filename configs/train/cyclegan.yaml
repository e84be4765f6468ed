# Low-dose CT without pairs, for `cyclegan`. DATA holds AAPM's series at both doses, or folders low and routine.
# `sampling` serves only to simulate a low dose of the built-in samples, if there is no DATA.
model:
  class_path: lightning_recon.modules.CycleGanModule
  init_args:
    patch_size: 48
data:
  class_path: lightning_recon.datamodules.UnpairedDoseDataModule
  init_args:
    batch_size: 2
    epoch_size: 2000
    sampling:
      views: 720
      photons: 50000
      snr: null
trainer:
  max_time: "00:00:20:00"
  max_epochs: -1
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
  logger:
    class_path: lightning.pytorch.loggers.TensorBoardLogger
    init_args:
      save_dir: checkpoints
      name: cyclegan
      default_hp_metric: false
