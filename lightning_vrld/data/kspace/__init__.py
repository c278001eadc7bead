"""Measured k-space: its readers, and what is estimated from it."""
