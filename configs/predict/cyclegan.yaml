# Denoise low-dose CT images with the generator of train/cyclegan.yaml. Of an AAPM folder it takes the quarter dose.
model:
  class_path: lightning_recon.modules.Reconstructor
  init_args:
    method: cyclegan
    weights: checkpoints/cyclegan
    output_dir: outputs
    extension: .nii.gz
data:
  class_path: lightning_recon.datamodules.ReconDataModule
  init_args:
    dose: quarter
    sampling:
      views: 720
      snr: null
trainer:
  logger: false
