"""Inputs: one reader a format, the slice records, and the DataModules."""
