"""Quadrature, contour integrals and special functions. Knows no finance."""
