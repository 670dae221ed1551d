"""The store: its format, its chunks, and reading and writing them."""
