"""A researcher's own asset process."""
