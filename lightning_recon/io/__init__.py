"""Readers and writers, one file a format. A reader of measurements returns an `Acquisition`."""
