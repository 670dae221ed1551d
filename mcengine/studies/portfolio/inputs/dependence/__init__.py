"""What ties the firms together: factors, matrices, estimated loadings and parents."""
