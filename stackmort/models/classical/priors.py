"""The priors of the Stan models."""

from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array
from stackmort.core.options import Options, Positive
from stackmort.errors import InputError, require_number

#: What a report says of each prior.
IN_WORDS = {
    "level": "Each age's level is normal about a standard life table, with sd {level_sd:g}.",
    "line": "The indexes' means are normal about a straight line that has the mean level of a standard life "
    "table (sd {level_sd:g}) and a slope of {slope_mean:g} (sd {slope_sd:g}).",
    "loading": "Learned loadings are normal with sd {loading_sd:g}: about one, or where another loading is "
    "flat already, about the main pattern of the crude rates that the others lack.",
    "period": "The drift of the log rate is normal({drift_mean:g}, {drift_sd:g}). The sd of the yearly steps "
    "is log-normal with median {period_scale:g}. The log of each such sd has the sd {scale_spread:g}.",
    "slope": "An index that multiplies age has a drift that is normal(0, {slope_drift_sd:g}), and its steps' "
    "sd has the median {slope_scale:g}.",
    "function": "A function's term has the priors of a flat one, divided by its root mean square.",
    "period_correlation": "The correlation of the indexes' steps is LKJ({correlation_shape:g}).",
    "period_persistence": "The steps' autocorrelation is the tanh of a "
    "normal(0, {step_persistence_spread:g}).",
    "cohort_effect": "The sd of the step between cohorts is log-normal with median {cohort_scale:g}. Their "
    "autocorrelation is logit-normal with median {persistence:g} and sd {persistence_spread:g}.",
    "negative_binomial": "Deaths are negative binomial: each cell's rate has its own gamma factor, whose "
    "sd is log-normal with median {overdispersion:g}.",
    "poisson": "Deaths are Poisson.",
}


@dataclass(frozen=True, kw_only=True)
class Priors(Options):
    """Priors on the scale of human mortality. All are in log rates, and a model uses those it has terms for.

    Attributes
    ----------
    level_sd
        Each age's level is normal about a standard life table.
    loading_sd
        Age loadings are normal about one, and constrained to average one.
    drift_mean, drift_sd
        The yearly change of the first period index is normal.
    period_scale
        The median sd of that index's yearly steps.
    slope_mean, slope_sd
        In CBD, M6 and M7, the mean rise of the log rate per year of age is normal.
    slope_drift_sd, slope_scale
        For indexes that multiply age: the sd of the drift about zero, and the median sd of the steps.
        The index of M7 that multiplies the square of age has a twentieth of these, and of `slope_sd`.
    correlation_shape
        The LKJ shape of the correlation between indexes' steps. One is uniform.
    step_persistence_spread
        With ``index="ar1"``, the autocorrelation of the steps has an inverse hyperbolic tangent that is
        normal about zero, with this sd.
    cohort_scale
        The median sd of the step from one cohort's effect to the next.
    persistence, persistence_spread
        The cohort effect's autocorrelation is logit-normal, with this median and this sd of the logit.
    overdispersion
        The median sd of each cell's own gamma factor. The dispersion is one over its square.
    scale_spread
        The four scales above are log-normal, with this sd of the log.
    """

    level_sd: Positive = 2.0
    loading_sd: Positive = 0.7
    drift_mean: float = -0.015
    drift_sd: Positive = 0.03
    period_scale: Positive = 0.02
    slope_mean: float = 0.09
    slope_sd: Positive = 0.05
    slope_drift_sd: Positive = 0.003
    slope_scale: Positive = 0.001
    correlation_shape: Positive = 2.0
    step_persistence_spread: Positive = 0.5
    cohort_scale: Positive = 0.015
    persistence: Positive = 0.9
    persistence_spread: Positive = 1.0
    overdispersion: Positive = 0.025
    scale_spread: Positive = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("drift_mean", self.drift_mean)
        require_number("slope_mean", self.slope_mean)
        if self.persistence >= 1:
            raise InputError(f"The prior's persistence is {self.persistence}. It must lie between 0 and 1.")


def standard_log_rates(ages: Array) -> Array:
    """A round-numbered life table: infant mortality, a constant, and a Gompertz rise that levels off."""
    senescent = 3e-5 * np.exp(0.095 * ages)
    return np.log(0.03 * np.exp(-2 * ages) + 4e-4 + senescent / (1 + senescent))
