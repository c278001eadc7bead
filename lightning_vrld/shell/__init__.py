"""What the commands share: options, presets, the output folder's lock and the terminal."""
