"""A square-root intensity."""
