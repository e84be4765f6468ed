"""Closed-form inverses: filtered back-projection and zero filling."""
