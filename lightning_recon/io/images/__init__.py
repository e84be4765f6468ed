"""Image formats (DICOM, NIfTI, PNG), and opening a volume of images in any format."""
