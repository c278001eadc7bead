"""From one scan to its samples, by any method. No Lightning."""
