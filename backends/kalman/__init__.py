"""Filters that carry a mean and a covariance: kalman, moment, extended and unscented."""
