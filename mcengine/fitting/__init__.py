"""Calibration from Python, on users' own arrays and tables."""

from mcengine.fitting.diagnosing import diagnose
from mcengine.fitting.fits import fit, fit_snapshot

__all__ = ["diagnose", "fit", "fit_snapshot"]
