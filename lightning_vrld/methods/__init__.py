"""Every way to reconstruct, ours and the baselines, and in `table` their names. No Lightning."""
