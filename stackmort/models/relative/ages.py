"""From the nation's ages to a scheme's, which may be grouped differently or reach further."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from stackmort.arrays import Array
from stackmort.data.limits import MAX_AGE
from stackmort.data.mortality_data import MortalityData
from stackmort.models.relative.arrays import Arrays

_SINGLE = np.arange(MAX_AGE + 1)
_MIDDLES = _SINGLE + 0.5
# The shape of a human life table, for ages that the nation lacks: infancy, accidents and ageing.
_TYPICAL = np.log(0.005 * np.exp(-2.5 * _SINGLE) + 0.0003 + expit(0.1 * (_MIDDLES - 107)))


@dataclass(frozen=True)
class AgeMap(Arrays):
    """The nation's log rates at a scheme's ages are ``shares @ log_rates + offset``.

    `places` has the mean age at death in each of the scheme's intervals.
    """

    shares: Array
    offset: Array
    places: Array

    @property
    def sources(self) -> NDArray[np.int64] | None:
        """The nation's interval that each of the scheme's follows, or None if some follow several."""
        return self.shares.argmax(axis=1) if (np.count_nonzero(self.shares, axis=1) == 1).all() else None

    def __call__(self, log_rates: Array) -> Array:
        """Map an array whose last two axes are the nation's ages and the years."""
        sources = self.sources
        mapped = self.shares @ log_rates if sources is None else log_rates[..., sources, :]
        return mapped + self.offset[:, None]


def map_ages(
    nation: MortalityData, log_rates: Array, exposure: Array | None, scheme: MortalityData
) -> AgeMap:
    """Spread the nation's typical `log_rates` and `exposure` over single ages, and add those up again."""
    source, inside = _interval_of(nation)
    rates = np.exp(_single_curve(nation, log_rates))
    lived = np.maximum(np.exp(rates / 2 - rates.cumsum()), 1e-100)
    if exposure is not None:
        lived *= (np.maximum(exposure, 1e-3) / np.bincount(source, lived * inside))[source]
    # Each of the nation's intervals keeps its own rate.
    spread = np.bincount(source, rates * lived * inside) / np.bincount(source, lived * inside)
    rates = np.where(inside, rates * (np.exp(log_rates) / spread)[source], rates)

    target, wanted = _interval_of(scheme)
    deaths = np.zeros((scheme.ages.size, nation.ages.size))
    np.add.at(deaths, (target, source), rates * lived * wanted)
    totals = deaths.sum(axis=1)
    shares = deaths / totals[:, None]
    offset = np.log(totals / np.bincount(target, lived * wanted)) - shares @ log_rates
    return AgeMap(shares, offset, np.bincount(target, _MIDDLES * rates * lived * wanted) / totals)


def with_older_ages(scheme: MortalityData, nation: MortalityData) -> MortalityData:
    """The scheme's data, followed by missing cells for the nation's intervals above its own."""
    end, national_end = (data.ages[-1] + data.age_widths[-1] for data in (scheme, nation))
    if end >= national_end:
        return scheme
    ages = np.concatenate([scheme.ages, [int(end)], nation.ages[nation.ages > end]])
    deaths, exposure = (table.reindex(age=ages) for table in (scheme.deaths, scheme.exposure))
    widths = np.diff(ages, append=national_end)
    return MortalityData(
        deaths, exposure, age_width=widths, name=scheme.name, sex=scheme.sex, notes=scheme.notes
    )


def outside(scheme: MortalityData, nation: MortalityData) -> NDArray[np.bool_]:
    """Which of the scheme's intervals the nation has no part of."""
    return (scheme.ages + scheme.age_widths <= nation.ages[0]) | (
        scheme.ages >= nation.ages[-1] + nation.age_widths[-1]
    )


def _interval_of(data: MortalityData) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The nearest interval to each single age, and whether the age is in it."""
    nearest = np.maximum(np.searchsorted(data.ages, _SINGLE, side="right") - 1, 0)
    return nearest, (data.ages[0] <= _SINGLE) & (data.ages[-1] + data.age_widths[-1] > _SINGLE)


def _single_curve(nation: MortalityData, log_rates: Array) -> Array:
    """Log rates at all single ages: interpolated, then logistic at old ages, and else of a typical shape."""
    closed = np.isfinite(nation.age_widths) if nation.ages.size > 1 else np.ones(1, dtype=bool)
    middles = (nation.ages + np.where(np.isfinite(nation.age_widths), nation.age_widths, 10) / 2)[closed]
    excess = log_rates[closed] - np.interp(middles, _MIDDLES, _TYPICAL)
    # The ends are means of five years of age, since one age's rate can be far from its neighbours'.
    young, old = excess[middles < middles[0] + 5].mean(), excess[middles > middles[-1] - 5].mean()
    curve = _TYPICAL + np.interp(_MIDDLES, middles, excess, left=young, right=old)
    if middles[-1] > 60:
        oldest = middles > middles[-1] - 16
        logits = logit(np.minimum(np.exp(log_rates[closed][oldest]), 0.9))
        slope = np.clip(np.polyfit(middles[oldest], logits, 1)[0], 0.09, 0.14) if oldest.sum() > 1 else 0.11
        level = (logits - slope * middles[oldest])[middles[oldest] > middles[-1] - 5].mean()
        curve = np.where(middles[-1] < _MIDDLES, np.log(expit(level + slope * _MIDDLES)), curve)
    return curve
