"""Several populations' counts as plain arrays on shared axes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stackmort.arrays import Array
from stackmort.core.spread import typical_ages
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key

#: A population with fewer years than this teaches the others nothing.
FEWEST_YEARS = 3
#: How far a cell's log rate strays from the surface that a model describes.
NOISE_SD = 0.01


@dataclass(frozen=True, eq=False)
class Populations:
    """Deaths and exposure by (population, age, year).

    Both are zero in a cell that was not observed, and no model reads such a cell, so each population keeps
    its own years.
    """

    keys: tuple[Key, ...]
    regions: tuple[str, ...]
    ages: np.ndarray
    widths: Array
    years: np.ndarray
    deaths: Array
    exposure: Array

    @classmethod
    def of(cls, by_key: Mapping[Key, MortalityData], regions: Mapping[str, str], like: MortalityData) -> Self:
        """Gather populations, with their ages summed into the intervals of `like`. See `age_sums`."""
        keys = tuple(sorted(by_key))
        every = np.hstack([data.years for data in by_key.values()])
        years = np.arange(every.min(), every.max() + 1)
        tables = np.zeros((2, len(keys), like.ages.size, years.size))
        for row, key in enumerate(keys):
            data = by_key[key]
            sums = age_sums(data, like)
            own = np.array([data.deaths, data.exposure])
            totals = sums @ np.nan_to_num(own)
            tables[:, row][..., data.years - years[0]] = (
                totals * (totals[1] > 0) * (sums @ np.isnan(own.sum(axis=0)) == 0)
            )
        named = tuple(regions.get(country, "") for country, _ in keys)
        return cls(keys, named, like.ages, like.age_widths, years, *tables)

    @classmethod
    def alone(cls, data: MortalityData) -> Self:
        return cls.of({(data.name or "", data.sex or ""): data}, {}, data)

    @cached_property
    def known_years(self) -> np.ndarray:
        """By (population, year), whether any age was observed."""
        return self.exposure.sum(axis=1) > 0

    @property
    def middles(self) -> Array:
        """A typical age in each interval."""
        return typical_ages(self.ages, self.widths)

    def like(self, population: "Populations", key: Key | None) -> np.ndarray:
        """The rows that may describe a population: its own, or else those of its sex, or else all."""
        likeness = np.array(
            [(other == key) + (other[1] == population.keys[0][1]) * 0.5 for other in self.keys]
        )
        return np.flatnonzero(likeness == likeness.max())

    def within(self, years: np.ndarray, key: Key | None = None) -> Self | None:
        """Only the chosen years, and the populations that have enough of them, or one; None if none has."""
        known = self.known_years & years
        rows = [n for n, one in enumerate(self.keys) if known[n].sum() >= FEWEST_YEARS and key in (None, one)]
        if not rows:
            return None
        used = np.flatnonzero(known[rows].any(axis=0))
        span = slice(used[0], used[-1] + 1)
        keys, regions = zip(*((self.keys[row], self.regions[row]) for row in rows), strict=True)
        tables = ((table[rows] * years)[..., span] for table in (self.deaths, self.exposure))
        return type(self)(keys, regions, self.ages, self.widths, self.years[span], *tables)


def age_sums(data: MortalityData, like: MortalityData) -> Array:
    """The matrix that sums the ages of `data` into those of `like`. A row is zero if no sum gives it."""
    starts = like.ages[:, None]
    ends = (like.ages + like.age_widths)[:, None]
    data_ends = data.ages + data.age_widths
    exact = (data.ages == starts).any(axis=1) & (data_ends == ends).any(axis=1)
    return ((data.ages >= starts) & (data_ends <= ends) & exact[:, None]).astype(float)
