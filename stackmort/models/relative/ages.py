"""From the nation's ages to a scheme's, which may be grouped differently or reach further."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from stackmort.arrays import Array
from stackmort.data.limits import MAX_AGE
from stackmort.data.mortality_data import MortalityData

_SINGLE = np.arange(MAX_AGE + 1)
_MIDDLES = _SINGLE + 0.5
# The shape of a human life table, for ages that the nation lacks: infancy, accidents and ageing.
_TYPICAL = np.log(0.005 * np.exp(-2.5 * _SINGLE) + 0.0003 + expit(0.1 * (_MIDDLES - 107)))


class AgeMap(NamedTuple):
    """The nation's log rates at a scheme's ages are ``shares @ log_rates + offset``.

    `places` has the mean age at death in each of the scheme's intervals.
    """

    shares: Array
    offset: Array
    places: Array

    def __call__(self, log_rates: Array) -> Array:
        """Map an array whose last two axes are the nation's ages and the years."""
        mapped = self.shares @ log_rates
        mapped += self.offset[:, None]
        return mapped


def map_ages(nation: MortalityData, log_rates: Array, scheme: MortalityData) -> AgeMap:
    """Spread the nation's typical `log_rates` and its exposure over single ages, and add those up again."""
    source, inside = _interval_of(nation)
    rates = np.exp(_single_curve(nation, log_rates))
    lived = np.exp(rates / 2 - rates.cumsum()).clip(1e-100)
    if nation.has_counts:
        exposure = np.nan_to_num(nation.exposure.values[:, -5:]).mean(axis=1).clip(1e-3)
        lived *= (exposure / np.bincount(source, lived * inside))[source]
    # Each of the nation's intervals keeps its own rate.
    spread = np.bincount(source, rates * lived * inside) / np.bincount(source, lived * inside)
    rates *= (np.exp(log_rates) / spread)[source] ** inside

    target, wanted = _interval_of(scheme)
    lived = lived * wanted * np.eye(scheme.ages.size)[target].T
    deaths = rates * lived
    totals = deaths.sum(axis=1)
    shares = deaths @ np.eye(nation.ages.size)[source] / totals[:, None]
    return AgeMap(shares, np.log(totals / lived.sum(axis=1)) - shares @ log_rates, deaths @ _MIDDLES / totals)


def with_older_ages(scheme: MortalityData, nation: MortalityData) -> MortalityData:
    """The scheme's data, followed by missing cells for the nation's intervals above its own."""
    if (end := _end(scheme)) >= _end(nation):
        return scheme
    ages = np.r_[scheme.ages, int(end), nation.ages[nation.ages > end]]
    deaths = scheme.deaths.reindex(age=ages)
    exposure = scheme.exposure.reindex(age=ages)
    widths = np.diff(ages, append=_end(nation))
    return MortalityData(
        deaths, exposure, age_width=widths, name=scheme.name, sex=scheme.sex, notes=scheme.notes
    )


def outside(scheme: MortalityData, nation: MortalityData) -> np.ndarray:
    """Which of the scheme's intervals the nation has no part of."""
    return (scheme.ages + scheme.age_widths <= nation.ages[0]) | (scheme.ages >= _end(nation))


def _end(data: MortalityData) -> float:
    return data.ages[-1] + data.age_widths[-1]


def _interval_of(data: MortalityData) -> tuple[np.ndarray, np.ndarray]:
    """The nearest interval to each single age, and whether the age is in it."""
    return np.digitize(_SINGLE, data.ages[1:]), (data.ages[0] <= _SINGLE) & (_end(data) > _SINGLE)


def _single_curve(nation: MortalityData, log_rates: Array) -> Array:
    """Log rates at all single ages: interpolated, then logistic at old ages, and else of a typical shape."""
    closed = np.isfinite(nation.age_widths) | (nation.ages.size == 1)
    middles = (nation.ages + np.nan_to_num(nation.age_widths, posinf=10) / 2)[closed]
    log_rates = log_rates[closed]
    excess = log_rates - np.interp(middles, _MIDDLES, _TYPICAL)
    last = middles[-1]
    # The ends are means of five years of age, since one age's rate can be far from its neighbours'.
    young = middles < middles[0] + 5
    old = middles > last - 5
    oldest = middles > last - 16
    curve = _TYPICAL + np.interp(_MIDDLES, middles, excess, excess[young].mean(), excess[old].mean())
    logits = logit(np.exp(log_rates).clip(max=0.9))
    slope = np.polyfit(middles[oldest], logits[oldest], 1)[0].clip(0.09, 0.14) if oldest.sum() > 1 else 0.11
    logistic = log_expit((logits - slope * middles)[old].mean() + slope * _MIDDLES)
    return np.where((last > 60) & (last < _MIDDLES), logistic, curve)
