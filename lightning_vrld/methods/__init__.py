"""Every way to reconstruct, ours and the rivals, and in `table` their names. No Lightning."""
