"""Shipped weights, their loader and their cards."""
