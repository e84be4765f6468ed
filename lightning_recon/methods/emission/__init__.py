"""Methods for counted emissions, as in PET and SPECT."""
