"""What runs beside the Lightning loops: logs, pictures, writers and checkpoints."""
