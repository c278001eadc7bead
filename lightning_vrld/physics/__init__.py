"""Linear measurements split into blocks, and their Gaussian likelihood."""
