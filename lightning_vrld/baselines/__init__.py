"""Other methods, on the same problems and with the same cost counters."""
