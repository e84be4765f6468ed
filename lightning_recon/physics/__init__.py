"""Scans, operators and noise."""
