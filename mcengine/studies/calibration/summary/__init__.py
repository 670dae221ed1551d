"""A calibration's result, made by tasks that each take a run of firms."""
