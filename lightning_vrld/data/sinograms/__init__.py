"""Measured sinograms: their readers, and what is estimated from them."""
