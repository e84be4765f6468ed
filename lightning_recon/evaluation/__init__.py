"""Benchmarks and figures."""
