"""What a projection reads beyond a portfolio."""
