"""Cartesian MRI."""
