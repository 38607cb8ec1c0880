"""A country's men and women, tied together for the long run.

Fitted apart, each sex keeps its own recent improvements for decades, and men often overtake women. Tied, the
two share every future change of trend, and the log of men's rates over women's reverts::

    difference(x, t) = (1 - w(t)) untied(x, t) + w(t) k today(x)
    w(t) = 1 - (1 + t / REVERSION_YEARS) exp(-t / REVERSION_YEARS)

``untied`` is the difference that the two fits expect, and ``today`` that of the last year, both smoothed
over age. Each future has one ``k``, which is lognormal with a mean of one. So the difference may grow a lot
or shrink toward zero, but it keeps its sign. Each sex makes half of the move.
"""

from collections.abc import Iterator
from dataclasses import replace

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


class Tie:
    """What the other sex changes in the years of a forecast, as a tied posterior holds it."""

    def __init__(self, posterior: xr.Dataset, horizon: int) -> None:
        # The rescaling is added to the log scales, so that the trends of both sexes take steps of one size.
        reverted, pull, size, self.rescaling = (posterior[name].values for name in _SAVED_AS)
        years = np.arange(horizon).clip(max=reverted.size - 1)
        #: By year, the weight ``w``.
        self.reverted = reverted[years]
        #: The log rates gain ``pull + (k - 1) spread``. Both are by (age, year).
        self.pull, self.spread = pull[:, years], np.outer(size, self.reverted)

    def bins(self, draws: int) -> Iterator[tuple[Array, Array]]:
        """The mean and the variance of ``(k - 1) spread`` in equally likely bins of k, by (draw, age, year).

        Each of so many posterior draws stands for two bins. The lower ones come first, and then the upper.
        """
        edges = ndtri(np.linspace(0, 1, 2 * draws + 1))
        moments = [2 * draws * np.diff(ndtr(edges - power * SPREAD)) for power in (1, 2)]
        for mean, square in np.reshape(moments, (2, draws, 2, 1, 1)).transpose(2, 0, 1, 3, 4):
            yield (mean - 1) * self.spread, (np.exp(SPREAD**2) * square - mean**2) * self.spread**2


def tie_fits(men: Fit, women: Fit) -> tuple[Fit, Fit]:
    """The `tie_sexes` of SmoothAPC. Fits whose ages do not meet, or that end decades apart, stay untied."""
    male, female = _expected(men), _expected(women)
    first = max(male.index[0], female.index[0])
    last = min(male.index[-1], female.index[-1])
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
        pull = reverted * (kernel @ (today[:, None] - untied))
        size = kernel @ np.maximum(today, usual_least)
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
