"""A piecewise constant intensity."""
