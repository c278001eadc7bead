"""What the scanners' raw formats share: from a table of readouts to slices."""
