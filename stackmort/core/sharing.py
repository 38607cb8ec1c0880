"""How much of their futures the populations of a panel share.

For each kind of chance, two populations start from a learned correlation: that of a country's two sexes, or
that of two countries. Their own past moves it, by how much more alike their changes were than is typical::

    correlation = learned + years a (r - a typical) / (prior_years + years a^2)

r is the correlation of the changes in their age-standardised death rates, and `a` is what Poisson noise would
leave of a correlation of one. So small populations and short histories keep the learned value.

``python -m benchmarks.sharing learn`` learns the constants from the years up to 1998. A `PanelFit` is saved
with its loadings, so learning new ones changes no saved forecast.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.joint import Loadings
from stackmort.data.panel import Key
from stackmort.data.places import is_country
from stackmort.data.words import listing
from stackmort.runtime.parallel import serial_blas

#: For each kind of chance, over how many years the changes are taken that tell of it.
SPANS = {"trend": 5, "walk": 5, "year": 1, "cohort": 5}
HIGHEST = 0.99
_HISTORY = 50  # years
_FEWEST_CHANGES = 8
_OUTLIER = 2.5  # robust standard deviations; one epidemic would otherwise make all populations look alike
_HMD_CODE = re.compile(
    "BGR|BLR|CHL|DEUTNP|FRA[CT]NP|GBR(_NP|_NIR|_SCO|[CT]ENW)|HKG|HRV|ISR|LTU|LUX|LVA|NZL_N[MP]|RUS|SVN|TWN|UKR"
)  # those that are not the usual code of a country that the readers know
_WORLD_FACTORS = 3  # each costs every population a set of random numbers


@dataclass(frozen=True)
class Likeness:
    """What the past says of each pair: ``years a r`` is its `evidence`, and ``years a^2`` its `weight`."""

    evidence: Array
    weight: Array

    @classmethod
    def of(cls, fits: Sequence[Fit], span: int) -> Self:
        """Between these populations, in their changes over `span` years."""
        shocks = {year for fit in fits for year in fit.model.passing_shocks(fit)}
        series = [_changes(fit, span, shocks) for fit in fits]
        changes = pd.concat([values for values, _ in series], axis=1, ignore_index=True)
        signal = np.sqrt([share for _, share in series])
        known = changes.notna().to_numpy(dtype=float)
        correlation = changes.corr(min_periods=_FEWEST_CHANGES).to_numpy()
        years, left = np.where(np.isnan(correlation), 0, known.T @ known), np.outer(signal, signal)
        return cls(years * left * np.nan_to_num(correlation), years * left**2)

    def by_country(self, countries: Sequence[str]) -> Self:
        """The mean over pairs, by the countries in order of appearance. The diagonal is of their sexes."""
        codes = pd.factorize(np.array(countries))[0]
        within, distinct = np.eye(codes.max() + 1)[codes], 1 - np.eye(len(codes))
        pairs = np.maximum(within.T @ distinct @ within, 1)
        return type(self)(*(within.T @ (distinct * x) @ within / pairs for x in (self.evidence, self.weight)))


@dataclass(frozen=True)
class Tie:
    """What was learned of one relation between populations."""

    #: By kind of chance.
    correlation: Mapping[str, float]
    #: By span: the usual correlation of past changes, and the years of them that count as much as it does.
    typical: Mapping[int, float]
    prior_years: Mapping[int, float]

    def given(self, kind: str, past: Likeness) -> Array:
        """The correlation of each pair, if it had this relation."""
        span = SPANS[kind]
        shift = (past.evidence - past.weight * self.typical[span]) / (self.prior_years[span] + past.weight)
        return np.clip(self.correlation[kind] + shift, 0, HIGHEST)


SEXES = Tie(
    correlation={"trend": 0.91, "walk": 0.66, "year": 0.99, "cohort": 0.55},
    typical={1: 0.99, 5: 0.86},
    prior_years={1: 30, 5: 23},
)
# In the learning years eastern Europe's rates rose as the west's fell, so these are low, and it is their own
# past that ties neighbours together.
COUNTRIES = Tie(
    correlation={"trend": 0.07, "walk": 0.15, "year": 0.16, "cohort": 0.13},
    typical={1: 0.27, 5: 0.17},
    prior_years={1: 20, 5: 16},
)


def learn_loadings(fits: Mapping[Key, Fit]) -> Loadings:
    """Each population's loadings on a few factors of the world, one of its country and one of its own.

    The kind "couple" is shared between countries as trends are, and in full between a country's sexes.
    """
    countries = [country for country, _ in fits]
    codes = pd.factorize(np.array(countries))[0]
    loadings = {}
    with serial_blas:
        past = {
            span: Likeness.of(list(fits.values()), span).by_country(countries) for span in set(SPANS.values())
        }
        for kind, span in SPANS.items():
            # A country with one population has no sexes to limit what it shares with the world.
            sexes = np.where(np.bincount(codes) > 1, SEXES.given(kind, past[span]).diagonal(), 1)
            world = _world_loadings(COUNTRIES.given(kind, past[span]), sexes)
            national = np.diag(np.sqrt(np.maximum(sexes - (world**2).sum(axis=1), 0)))
            loadings[kind] = np.hstack([world[codes], national[codes], np.diag(np.sqrt(1 - sexes[codes]))])
            if kind == "trend":
                rest = np.diag(np.sqrt(np.maximum(1 - (world**2).sum(axis=1), 0)))
                loadings["couple"] = np.hstack([world[codes], rest[codes]])
    return loadings


def regions_notice(keys: Iterable[Key]) -> str | None:
    """Advice for a panel whose names suggest the regions of one nation rather than countries."""
    names = list(dict.fromkeys(name for name, _ in keys))
    unknown = [name for name in names if not (is_country(name) or _HMD_CODE.fullmatch(name))]
    if len(names) < 2 or 2 * len(unknown) < len(names):
        return None
    return (
        f"The populations {listing(names)} are forecast as separate countries. If they are regions or "
        "schemes of one nation, they will drift too far apart, and the interval of their total will be too "
        "narrow. Fit Relative() to the panel instead, or give it their nation as the reference."
    )


def _changes(fit: Fit, span: int, shocks: set[int]) -> tuple[pd.Series, float]:
    """Changes in the log of actual over expected deaths, and the share of their variance that is real."""
    nothing = pd.Series(dtype=float), 0.0
    data = fit.data
    if not data.has_counts:
        return nothing
    used = (
        data.observed.values & (data.years > data.years[-1] - _HISTORY) & ~np.isin(data.years, list(shocks))
    )
    deaths, exposure = (np.where(used, table, 0) for table in (data.deaths, data.exposure))
    lived = exposure.sum(axis=1)
    expected = deaths.sum(axis=1) / np.where(lived > 0, lived, 1) @ exposure
    actual = pd.Series(deaths.sum(axis=0), data.years).where(lambda total: total > 0)
    changes = np.log(actual / expected).diff(span).dropna()
    if len(changes) < _FEWEST_CHANGES:
        return nothing
    changes -= changes.median()
    limit = _OUTLIER * 1.4826 * changes.abs().median()
    changes = changes.clip(-limit, limit)
    noise = (1 / actual + 1 / actual.shift(span)).mean()
    return changes, 1 - noise / max(changes.var(), noise)


def _world_loadings(between: Array, most: Array) -> Array:
    """Rows (country, factor) whose products come close to `between`, and whose squares sum to at `most` this.

    These are principal axes: the diagonal is free, and is set again and again to what the factors explain.
    """
    count = min(_WORLD_FACTORS, len(between) - 1)
    target = between * (1 - np.eye(len(between)))
    explained = np.minimum(target.max(axis=1), most)
    for _ in range(50):
        values, vectors = (
            part[..., ::-1][..., :count] for part in np.linalg.eigh(target + np.diag(explained))
        )
        rows = vectors * np.sqrt(np.where(values > 1e-9, values, 0))
        explained = np.minimum((rows**2).sum(axis=1), most)
    # An eigenvector's sign is arbitrary, and would make the draws differ between machines.
    rows *= np.where(np.arange(1, len(rows) + 1) @ rows < 0, -1, 1)
    return rows * np.sqrt(explained / np.maximum((rows**2).sum(axis=1), 1e-300))[:, None]
