"""Readers of finished images."""
