"""The default method, which picks another for each scan and checks its image."""
