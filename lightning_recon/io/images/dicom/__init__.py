"""DICOM: frames are read from headers, grouped into volumes, chosen by label, decoded, and written."""
