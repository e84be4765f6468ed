"""Folders of laboratory cone-beam scanners: numbered pictures, and a text file of the geometry."""
