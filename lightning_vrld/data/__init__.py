"""What a run works on: slices to reconstruct, and crops to train on."""
