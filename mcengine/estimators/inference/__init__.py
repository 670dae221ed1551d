"""What may be asked of any estimator: a correction of its bias, intervals at another level, and its covariance."""
