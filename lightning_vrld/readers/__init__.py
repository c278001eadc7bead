"""One file a format, and in `formats` their table."""
