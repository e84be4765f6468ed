# For `predict` and `test`. Images are measured as `sampling` says; scan files are used as they are.
model:
  class_path: lightning_recon.modules.Reconstructor
  init_args:
    method: pnp-admm
    weights: null
    output_dir: outputs
    extension: .h5
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    sampling:
      views: 60
      acceleration: 4
      snr: auto  # 40 dB for images, and no added noise for measured k-space
trainer:
  logger: false
