"""Recipes from `Scan` to `Reconstruction`, and the table that names them."""
