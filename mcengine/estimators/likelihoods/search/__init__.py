"""The compiled search for the peak of a likelihood."""
