"""Readers of raw CT formats, one file a format."""
