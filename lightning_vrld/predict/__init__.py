"""A run over many files: its slices, its Lightning classes, and the observers that store it."""
