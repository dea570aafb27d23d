"""Plots of results. Each takes an optional matplotlib `ax`, draws on it and returns it."""

from zoo.reporting.plot.checks import autocorrelation, bayes_factors, pit, value_at_risk
from zoo.reporting.plot.markets import clustering, yield_curves
from zoo.reporting.plot.posterior import prior_posterior, trace
from zoo.reporting.plot.series import data, density, forecast, states

__all__ = [
    "autocorrelation",
    "bayes_factors",
    "clustering",
    "data",
    "density",
    "forecast",
    "pit",
    "prior_posterior",
    "states",
    "trace",
    "value_at_risk",
    "yield_curves",
]
