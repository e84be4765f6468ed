"""The project's own HDF5 formats: scan files and result files."""
