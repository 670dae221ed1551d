"""TOML files and their schemas, for scenarios and cluster profiles alike."""
