"""Readers of raw MRI formats, one file a format."""
