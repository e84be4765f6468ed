"""X-ray transforms and filtered back-projection."""
