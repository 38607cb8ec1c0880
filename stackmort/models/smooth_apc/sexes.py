"""A country's men and women, tied together for the long run.

Fitted apart, each sex keeps its own recent improvements for decades, and men often overtake women. Tied, the
two share every future change of trend, and the log of men's rates over women's reverts::

    difference(x, t) = (1 - w(t)) untied(x, t) + w(t) k today(x)
    w(t) = 1 - (1 + t / REVERSION_YEARS) exp(-t / REVERSION_YEARS)

``untied`` is the difference that the two fits expect, and ``today`` that of the last year, both smoothed
over age. Each future has one ``k``, which is lognormal with a mean of one. So the difference may grow a lot
or shrink toward zero, but it keeps its sign. Each sex makes half of the move.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.models.smooth_apc.ages import closed_widths, smoother
from stackmort.models.smooth_apc.constants import SCALES

# These two are a judgement. They make the gap in life expectancy at 65 vary over 40 years about as much as it
# has, and change little in the first ten: ``python -m benchmarks.sharing check`` and ``benchmarks.long_run``.
REVERSION_YEARS = 16.0
#: The standard deviation of the log of ``k``.
SPREAD = 0.5
#: The difference has reverted by this many years after the data, and a tie holds no more.
YEARS = 120
_SMOOTHING = 4.0  # years of age
#: Ages, and the least difference at each that is taken to last. The spread is never less than for this one.
_LEAST_DIFFERENCE = (90, 110), (0.2, 0.0)
_LONGEST_LAG = 20  # years between the ends of the two sexes' data
_TREND_SCALES = ("drift", "trend", "wave")
#: A tie is the same in every posterior draw, so it is kept in these coordinates of the posterior.
_SAVED_AS = {
    "tie_reverted": ("tie_year",),
    "tie_pull": ("tie_age", "tie_year"),
    "tie_spread": ("tie_age",),
    "tie_rescaling": ("tie_part",),
}


@dataclass(frozen=True)
class Tie:
    """What the other sex changes in a population's future."""

    #: By year, the weight ``w``.
    reverted: Array
    #: The log rates gain ``pull + (k - 1) spread``. Both are by (age, year).
    pull: Array
    spread: Array
    #: What is added to the log of each of `SCALES`, so that the trends of both sexes take steps of one size.
    rescaling: Array

    @classmethod
    def of(cls, posterior: xr.Dataset, horizon: int) -> Self | None:
        """The tie that a posterior holds, over the years of a forecast. None if it was fitted alone."""
        if not is_tied(posterior):
            return None
        years = np.minimum(np.arange(horizon), posterior.sizes["tie_year"] - 1)
        reverted, pull, size, rescaling = (posterior[name].values for name in _SAVED_AS)
        return cls(reverted[years], pull[:, years], np.outer(size, reverted[years]), rescaling)


def tie_fits(men: Fit, women: Fit) -> tuple[Fit, Fit]:
    """The `tie_sexes` of SmoothAPC. Fits whose ages do not meet, or that end decades apart, stay untied."""
    male, female = _expected(men), _expected(women)
    first, last = max(male.index[0], female.index[0]), min(male.index[-1], female.index[-1])
    years = male.columns.intersection(female.columns)
    if first > last or years.size <= YEARS - _LONGEST_LAG:
        return men, women
    ages = np.linspace(first, last, 1 + int(np.ceil(last - first)))
    untied = np.transpose(
        [np.interp(ages, male.index, male[y]) - np.interp(ages, female.index, female[y]) for y in years]
    )
    # In some countries the oldest men seem to outlive the oldest women. If that lasted, it would decide
    # the gap once most people reach those ages. The mean over all ages limits the correction.
    usual_least = np.interp(ages, *_LEAST_DIFFERENCE)
    today = np.maximum(untied[:, 0], np.minimum(usual_least, untied[:, 0].mean()))
    elapsed = np.arange(years.size) / REVERSION_YEARS
    reverted = 1 - (1 + elapsed) * np.exp(-elapsed)
    scales = [np.log(fit.posterior["scale"].values).mean(axis=(0, 1)) for fit in (men, women)]
    rescaling = np.isin(SCALES, _TREND_SCALES) * (scales[1] - scales[0])

    def tied(fit: Fit, own: pd.DataFrame, share: float) -> Fit:
        kernel = smoother(np.clip(own.index.to_numpy(), first, last), ages, _SMOOTHING)
        pull, size = reverted * (kernel @ (today[:, None] - untied)), kernel @ np.maximum(today, usual_least)
        columns = np.clip(own.columns[1:] - years[0], 0, years.size - 1)
        parts = reverted[columns], share * pull[:, columns], share * size, share * rescaling
        coords = {name: (dims, part) for (name, dims), part in zip(_SAVED_AS.items(), parts, strict=True)}
        return replace(fit, posterior=fit.posterior.assign_coords(coords))

    return tied(men, male, 0.5), tied(women, female, -0.5)


def _expected(fit: Fit) -> pd.DataFrame:
    """The untied log rates without shocks: a row for each age group's middle, and a column for each year.

    The years run from the last fitted one to `YEARS` after it.
    """
    fit, data = replace(fit, posterior=fit.posterior.drop_vars(list(_SAVED_AS), errors="ignore")), fit.data
    outlook = fit.model.fitted_as().outlook(fit, YEARS)
    last = (fit.model.fitted_log_rates(fit) - outlook.past_excess)[:, -1:]
    middles = data.ages + (closed_widths(data.ages, data.age_widths) - 1) / 2
    return pd.DataFrame(np.hstack([last, outlook.trend]), middles, data.years[-1] + np.arange(YEARS + 1))


def is_tied(posterior: xr.Dataset) -> bool:
    """Whether a posterior is of one of two sexes that were fitted together."""
    return "tie_pull" in posterior.coords


def multiples(quantiles: Array) -> Array:
    """``k - 1`` at these quantiles."""
    return np.expm1(SPREAD * ndtri(quantiles) - SPREAD**2 / 2)


def binned_multiples(count: int) -> tuple[Array, Array]:
    """The mean and the variance of ``k - 1`` in each of so many equally likely bins, by (bin, 1, 1)."""
    edges = ndtri(np.linspace(0, 1, count + 1))[:, None, None]
    mean, square = (count * np.diff(ndtr(edges - power * SPREAD), axis=0) for power in (1, 2))
    return mean - 1, np.exp(SPREAD**2) * square - mean**2
