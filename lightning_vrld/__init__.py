"""MRI and CT reconstruction with error bars, by variance-reduced Langevin sampling."""
