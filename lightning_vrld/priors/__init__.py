"""Denoisers: one file a kind, and in `kinds` their table."""
