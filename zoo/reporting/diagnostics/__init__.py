"""Checks of a model against its data: calibration, predictive checks, cross-validation and value at risk."""

from zoo.reporting.diagnostics.calibration import autocorrelation, coverage, pit, uniformity
from zoo.reporting.diagnostics.cross_validation import leave_future_out, with_log_likelihood
from zoo.reporting.diagnostics.predictive import posterior_predictive, predictive_check, prior_predictive
from zoo.reporting.diagnostics.risk import backtest, value_at_risk

__all__ = [
    "autocorrelation",
    "backtest",
    "coverage",
    "leave_future_out",
    "pit",
    "posterior_predictive",
    "predictive_check",
    "prior_predictive",
    "uniformity",
    "value_at_risk",
    "with_log_likelihood",
]
