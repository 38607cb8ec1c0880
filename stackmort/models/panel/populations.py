"""Several populations' counts as plain arrays on shared axes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.spread import typical_ages
from stackmort.data.fingerprint import fingerprint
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
    ages: NDArray[np.int64]
    widths: Array
    years: NDArray[np.int64]
    deaths: Array
    exposure: Array

    @classmethod
    def of(cls, by_key: Mapping[Key, MortalityData], regions: Mapping[str, str], like: MortalityData) -> Self:
        """Gather populations, with their ages summed into the intervals of `like`. See `age_sums`."""
        keys = tuple(sorted(by_key))
        years = np.arange(
            min(data.years[0] for data in by_key.values()),
            max(data.years[-1] for data in by_key.values()) + 1,
        )
        deaths, exposure = np.zeros((2, len(keys), like.ages.size, years.size))
        for row, key in enumerate(keys):
            data, columns = by_key[key], by_key[key].years - years[0]
            sums, tables = age_sums(data, like), np.array([data.deaths.values, data.exposure.values])
            totals = sums @ np.nan_to_num(tables)
            whole = (sums @ np.isnan(tables).any(axis=0) == 0) & (totals[1] > 0)
            deaths[row][:, columns], exposure[row][:, columns] = np.where(whole, totals, 0)
        named = tuple(regions.get(country, "") for country, _ in keys)
        return cls(keys, named, like.ages, like.age_widths, years, deaths, exposure)

    @classmethod
    def alone(cls, data: MortalityData) -> Self:
        return cls.of({(data.name or "", data.sex or ""): data}, {}, data)

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def fingerprint(self) -> str:
        tables = (self.ages, self.widths, self.years, self.deaths, self.exposure)
        return fingerprint(*tables, labels=(self.keys, self.regions))

    @cached_property
    def known_years(self) -> NDArray[np.bool_]:
        """By (population, year), whether any age was observed."""
        return self.exposure.sum(axis=1) > 0

    @property
    def middles(self) -> Array:
        """A typical age in each interval."""
        return typical_ages(self.ages, self.widths)

    def one(self, row: int) -> Self:
        return self._take(np.array([row]), np.full(self.years.size, True))

    def within(self, years: NDArray[np.bool_]) -> Self | None:
        """Only the chosen years, and the populations that have enough of them; None if none has."""
        rows = np.flatnonzero((self.known_years & years).sum(axis=1) >= FEWEST_YEARS)
        return self._take(rows, years) if rows.size else None

    def _take(self, rows: NDArray[np.intp], years: NDArray[np.bool_]) -> Self:
        used = np.flatnonzero(self.known_years[rows].any(axis=0) & years)
        span = slice(used[0], used[-1] + 1)
        return replace(
            self,
            keys=tuple(self.keys[row] for row in rows),
            regions=tuple(self.regions[row] for row in rows),
            years=self.years[span],
            deaths=(self.deaths[rows] * years)[..., span],
            exposure=(self.exposure[rows] * years)[..., span],
        )


def age_sums(data: MortalityData, like: MortalityData) -> Array:
    """The matrix that sums the ages of `data` into those of `like`. A row is zero if no sum gives it."""
    starts, ends = like.ages[:, None], (like.ages + like.age_widths)[:, None]
    data_ends = data.ages + data.age_widths
    exact = (data.ages == starts).any(axis=1) & (data_ends == ends).any(axis=1)
    return ((data.ages >= starts) & (data_ends <= ends) & exact[:, None]).astype(float)


def candidates(keys: tuple[Key, ...], population: Populations, key: Key | None) -> list[int]:
    """The rows of `keys` that may describe a population: its own, or else those of its sex, or else all."""
    same_sex = [other for other in keys if other[1] == population.keys[0][1]]
    return [keys.index(other) for other in ([key] if key else same_sex or keys)]
