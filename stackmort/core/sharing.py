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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.counts import standardised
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


class Likeness(NamedTuple):
    """What the past says of each pair: ``years a r`` is its `evidence`, and ``years a^2`` its `weight`."""

    evidence: Array
    weight: Array

    @staticmethod
    def of(fits: Sequence[Fit], span: int) -> "Likeness":
        """Between these populations, in the changes of their standardised deaths over `span` years."""
        shocks = [year for fit in fits for year in fit.shocks]
        changes = {}
        noises = []
        for place, data in enumerate(fit.data for fit in fits):
            level, noise = standardised(
                data, (data.years > data.years[-1] - _HISTORY) & ~np.isin(data.years, shocks)
            )
            changes[place] = level.diff(span)
            noises.append((noise + noise.shift(span)).mean())
        table = pd.DataFrame(changes)
        table -= table.median()
        limit = _OUTLIER * 1.4826 * table.abs().median()
        table = table.clip(-limit, limit, axis=1)
        # The square root of the share of each one's variance that is real.
        signal = np.sqrt((1 - noises / table.var()).clip(0).fillna(0))
        known = table.notna().to_numpy(float)
        correlation = table.corr(min_periods=_FEWEST_CHANGES).to_numpy()
        left = np.outer(signal, signal)
        years = known.T @ known * np.isfinite(correlation) * left
        return Likeness(years * np.nan_to_num(correlation), years * left)

    def by_country(self, countries: Sequence[str]) -> "Likeness":
        """The mean over pairs, by the countries in order of appearance. The diagonal is of their sexes."""
        within = np.equal.outer(countries, list(dict.fromkeys(countries)))
        distinct = 1 - np.eye(len(countries))
        return Likeness(*within.T @ (distinct * self) @ within / (within.T @ distinct @ within).clip(1))


class Tie(NamedTuple):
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

    def completed(rows: Array, variance: Any) -> Array:
        """With a further factor for each row, which brings it up to a variance."""
        return np.c_[rows, np.diag(np.sqrt(np.maximum(variance - np.vecdot(rows, rows), 0)))]

    with serial_blas:
        past = {span: Likeness.of([*fits.values()], span).by_country(countries) for span in {*SPANS.values()}}
        for kind, span in SPANS.items():
            # A country with one population has no sexes to limit what it shares with the world.
            sexes = np.where(np.bincount(codes) > 1, SEXES.given(kind, past[span]).diagonal(), 1)
            world = _world_loadings(COUNTRIES.given(kind, past[span]), sexes)
            loadings[kind] = np.c_[completed(world, sexes)[codes], np.diag(np.sqrt(1 - sexes[codes]))]
            if kind == "trend":
                loadings["couple"] = completed(world, 1)[codes]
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


def _world_loadings(between: Array, most: Array) -> Array:
    """Rows (country, factor) whose products come close to `between`, and whose squares sum to at `most` this.

    These are principal axes: the diagonal is free, and is set again and again to what the factors explain.
    """
    count = min(_WORLD_FACTORS, len(between) - 1)
    target = between * (1 - np.eye(len(between)))
    explained = np.minimum(target.max(axis=1), most)
    for _ in range(50):
        values, vectors = np.linalg.eigh(target + np.diag(explained))
        rows = np.fliplr(vectors * np.sqrt(values * (values > 1e-9)))[:, :count]
        explained = np.minimum(np.vecdot(rows, rows), most)
    # An eigenvector's sign is arbitrary, and would make the draws differ between machines.
    rows *= np.where(np.arange(1, len(rows) + 1) @ rows < 0, -1, 1)
    return rows * np.sqrt(explained / np.vecdot(rows, rows).clip(1e-300))[:, None]
