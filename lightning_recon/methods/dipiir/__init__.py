"""DIPIIR: consensus of a sensor model, an image prior and a prior on the missing data."""
