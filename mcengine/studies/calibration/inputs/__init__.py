"""Reading and checking a calibration's tables."""
