"""CoIL: a neural field fitted to the sinogram supplies more views."""
