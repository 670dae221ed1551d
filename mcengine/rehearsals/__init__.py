"""Small real runs whose only purpose is to compile the kernels that large ones will need."""
