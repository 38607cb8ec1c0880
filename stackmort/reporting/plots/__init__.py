"""Plots of data, fits and forecasts.

Each function draws on the matplotlib axes `ax` and returns them. With no `ax` it makes a figure that pyplot
does not know of: a notebook shows the result, and ``ax.figure.savefig(path)`` saves it.
"""

from stackmort.reporting.plots.backtests import calibration, coverage, pit_histogram, skill
from stackmort.reporting.plots.ensembles import disagreement, validation, weights
from stackmort.reporting.plots.fans import age_profile, fan, life_expectancy, sex_gap
from stackmort.reporting.plots.populations import embeddings, panel_residuals
from stackmort.reporting.plots.posteriors import parameter, parameters
from stackmort.reporting.plots.surfaces import improvement, residuals

__all__ = [
    "age_profile",
    "calibration",
    "coverage",
    "disagreement",
    "embeddings",
    "fan",
    "improvement",
    "life_expectancy",
    "panel_residuals",
    "parameter",
    "parameters",
    "pit_histogram",
    "residuals",
    "sex_gap",
    "skill",
    "validation",
    "weights",
]
