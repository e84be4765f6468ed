"""Cone-beam CT: a circular orbit and a flat detector."""
