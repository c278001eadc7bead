"""All that the package knows of MRI."""
