"""Shot records in files."""
