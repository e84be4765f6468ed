# Denoise AAPM's quarter-dose series with the network of train/unet-low-dose.yaml.
model:
  class_path: lightning_recon.modules.Reconstructor
  init_args:
    method: unet
    weights: checkpoints/unet-low-dose
    output_dir: outputs
    extension: .nii.gz
data:
  class_path: lightning_recon.datamodules.AAPMDataModule
  init_args:
    dose: quarter
    sampling:
      views: 720
      snr: null
trainer:
  logger: false
