"""Preparing CT measurements, one file a step. `pipeline` lists the steps in order."""
