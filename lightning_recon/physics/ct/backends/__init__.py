"""Implementations of the ray transform. `reference` defines the result that the others must give."""
