"""Least squares with a fixed penalty, such as total variation or low rank."""
