"""The 99.5% values of a book, over one year and over its run-off, with their Monte Carlo errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.life_tables.lives import data_of
from stackmort.valuation.futures import Futures
from stackmort.valuation.mortality import Integers
from stackmort.valuation.one_year import FirstYear, calmness, revalued, summarise_first_year
from stackmort.valuation.projection import source_of
from stackmort.valuation.valuation import Valuation

#: A population, and its first forecast year's rates by (draw, age).
NextYear = tuple[MortalityData, Array]

LEVEL = 0.995
#: With fewer draws, the 99.5% point rests on under five of them.
ENOUGH_DRAWS = 1000
#: The shares of the draws that lie above the two ends of the stretch through which a line is laid.
_STRETCH = (0.04, 0.0025)
#: ``draws_needed`` brings the Monte Carlo error of each 99.5% margin under this share of the margin.
_WANTED_ERROR = 0.05
#: The measures that need more than one draw.
_OF_SPREAD = (
    *("run_off_995", "run_off_995_without_luck", "one_year_995", "one_year_sd"),
    *("mc_error_best_estimate", "mc_error_run_off_995", "mc_error_one_year_995", "draws_needed"),
)


@dataclass(frozen=True)
class Outcomes:
    """A book's values by draw, and what each draw's first year of deaths tells, by (draw, summary)."""

    values: Array
    summaries: Array
    #: By draw, its weight in the regression on the summaries.
    weights: Array

    @classmethod
    def of(
        cls, valuation: Valuation, futures: Futures, nations: Mapping[str, NextYear], values: Array
    ) -> Self:
        """For the values on some futures. `nations` has, by sex, any nation that a scheme learns from."""
        book, populations = valuation.book, []
        pensions = np.concatenate([book.pension, book.spouse_pension])
        for sex, forecast in futures.forecasts.items():
            source, lives = source_of(forecast), (book.sex == sex) | (not sex)
            seen = [(data_of(source), source.all_rates.values[:, :, 0]), *filter(None, [nations.get(sex)])]
            populations += [FirstYear.of(*one, book.age[lives], pensions[lives]) for one in seen]
        weights = np.min([calmness(source_of(one).all_rates) for one in futures.forecasts.values()], axis=0)
        return cls(values, summarise_first_year(populations, valuation.seed), weights)

    def among(self, rows: Integers) -> Self:
        """Those of some draws."""
        return type(self)(self.values[rows], self.summaries[rows], self.weights[rows])

    def one_year(self) -> Array:
        """By draw, the value once its first year is known."""
        return revalued(self.values, self.summaries, self.weights) if self.values.size > 1 else self.values

    def figures(self, seed: int, with_luck: Array | None = None, resamples: int = 100) -> dict[str, float]:
        """The mean and the 99.5% values. Their errors are their standard deviations over resampled draws."""
        run_offs = self.values if with_luck is None else with_luck
        if (draws := self.values.size) == 1:
            return {"best_estimate": self.values[0]} | dict.fromkeys(_OF_SPREAD, np.nan)

        def mean_and_margins(rows: Integers) -> Array:
            mean, one_year = self.values[rows].mean(), self.among(rows).one_year()
            return np.array([mean, *(high_quantile(one) - mean for one in (run_offs[rows], one_year))])

        best, *margins = mean_and_margins(np.arange(draws))
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1E,)))
        errors = np.std([mean_and_margins(rng.integers(draws, size=draws)) for _ in range(resamples)], axis=0)
        # A margin that is lost in rounding needs no more draws.
        roughest = np.max(errors[1:] / np.maximum(margins, np.maximum(errors[1:], 1e-9 * best)))
        needed = 1000 * np.ceil(draws * (roughest / _WANTED_ERROR) ** 2 / 1000)
        run_off, one_year = best + np.array(margins)
        rest = run_off, high_quantile(self.values), one_year, self.one_year().std(), *errors, needed
        return {"best_estimate": best} | dict(zip(_OF_SPREAD, rest, strict=True))


def high_quantile(values: Array) -> float:
    """The 99.5% point, read off a line through the ordered values against the log of the share above them.

    That is steadier than the single draw at the point. With few draws it is the plain quantile.
    """
    if values.size < ENOUGH_DRAWS or np.isnan(values).any():
        return float(np.quantile(values, LEVEL))
    above = (np.arange(values.size, 0, -1) - 0.5) / values.size
    used = (above < _STRETCH[0]) & (above > _STRETCH[1])
    return float(np.polyfit(np.log(above[used] / (1 - LEVEL)), np.sort(values)[used], 1)[1])
