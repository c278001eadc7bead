"""All that the package knows of CT."""
