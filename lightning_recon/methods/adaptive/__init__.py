"""Priors that are fitted to the scan itself: dictionaries, transforms and the deep image prior."""
