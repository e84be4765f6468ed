"""Iterative solvers. They know operators and priors, never CT or MRI."""
