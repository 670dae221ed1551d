"""The reach of a 95% interval, in standard errors."""

from scipy.special import ndtri

Z_95 = float(ndtri(0.975))
