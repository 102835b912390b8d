"""Image, RAW and table files."""
