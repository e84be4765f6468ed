"""Emission tomography: PET and SPECT."""
