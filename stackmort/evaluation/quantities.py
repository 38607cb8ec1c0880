"""Scores of what users take from a forecast: total deaths, life expectancy, annuities and the sex gap.

An outcome is computed from counted deaths, and so has Poisson noise. Each future is therefore turned into
counts on the real exposures first, and then goes through the very same arithmetic as the outcome.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast, shared_cells
from stackmort.data.mortality_data import MortalityData
from stackmort.evaluation.scores import crps, draw_deaths
from stackmort.life_tables.intervals import dying, remaining, split_groups

COLUMNS = (
    *("horizon", "year", "quantity", "age", "until", "observed", "median", "q025", "q975"),
    *("z", "crps", "cover80", "cover95"),
)
PENSION_AGE = 65
INTEREST = 0.02
_QUANTILES = {"median": 0.5, "q025": 0.025, "q975": 0.975}

Row = dict[str, Any]


def quantity_scores(forecast: Forecast, data: MortalityData) -> list[Row]:
    """A row of `COLUMNS` for each quantity and each year that the forecast shares with the data."""
    test, rng = shared_cells(forecast, data), _generator(forecast)
    observed = test.observed.values
    deaths = _counts(forecast, test, observed, rng)
    scorer = _Scorer(forecast, test, observed, rng)
    rows = scorer.deaths(_running_total(deaths))
    if (ages := _complete_ages(test)).size:
        crude = np.moveaxis(deaths[:, ages] / np.where(observed, test.exposure, np.nan)[ages], 1, 0)
        first, until = int(test.ages[ages[0]]), int(test.ages[ages[-1]] + test.age_widths[ages[-1]])
        rates = split_groups(crude, test.ages[ages], test.age_widths[ages], test.sex)
        follows_on = test.years[0] == forecast.rates["year"].values[0]
        for name, age, values in _life_values(rates, first, test.sex, follows_on=follows_on):
            rows += scorer.rows(name, values, ages=(age, until))
    return rows


def sex_scores(forecasts: Mapping[str, Forecast], data: Mapping[str, MortalityData]) -> list[Row]:
    """Rows for the total and the ratio of men's and women's deaths, in the cells that both have.

    Each argument has the keys ``"male"`` and ``"female"``, and draw k is the same future in both forecasts.
    """
    male, female = (shared_cells(forecasts[sex], data[sex]) for sex in ("male", "female"))
    ages, years = np.intersect1d(male.ages, female.ages), np.intersect1d(male.years, female.years)
    if not (ages.size and years.size):
        return []
    male, female = (test.sel(age=ages.tolist(), year=years.tolist()) for test in (male, female))
    # One generator serves both in turn, since two with one seed would give the sexes the same luck.
    observed, rng = male.observed.values & female.observed.values, _generator(forecasts["male"])
    men = _running_total(_counts(forecasts["male"], male, observed, rng))
    women = _running_total(_counts(forecasts["female"], female, observed, rng))
    scorer, ratio = _Scorer(forecasts["male"], male, observed, rng), (men + 0.5) / (women + 0.5)
    return scorer.deaths(men + women) + scorer.rows("sex_gap", ratio, scaled=np.log(ratio))


def _generator(forecast: Forecast) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(forecast.seed, spawn_key=(0x5D,)))


def _counts(
    forecast: Forecast, test: MortalityData, observed: NDArray[np.bool_], rng: np.random.Generator
) -> Array:
    """Deaths as (1 + draw, age, year), the real ones first. They are zero outside the `observed` cells."""
    rates = forecast.rates.sel(age=test.ages, year=test.years).values
    predicted = draw_deaths(rates, np.where(observed, test.exposure, 0), rng)
    return np.concatenate([np.where(observed, test.deaths, 0)[None], predicted])


def _running_total(deaths: Array) -> Array:
    return deaths.sum(axis=1).cumsum(axis=-1)


def _complete_ages(test: MortalityData) -> NDArray[np.int64]:
    """The positions of the longest run of closed, whole age groups that every year with data has."""
    observed, widths = test.observed.values, test.age_widths
    usable = observed[:, observed.any(axis=0)].all(axis=1) & np.isfinite(widths) & (widths == widths.round())
    positions = np.flatnonzero(usable)
    breaks = test.ages[positions[1:]] != (test.ages + widths)[positions[:-1]]
    return max(np.split(positions, np.flatnonzero(breaks) + 1), key=len)


def _life_values(
    rates: Array, first: int, sex: str | None, *, follows_on: bool
) -> Iterator[tuple[str, int, Array]]:
    """Each quantity's name, age and values (draw, year), from rates (age, draw, year) at single ages."""
    probability = dying(rates, first, sex)
    yield "life_expectancy", first, remaining(rates, probability)[0]

    age = PENSION_AGE if first <= PENSION_AGE < first + len(rates) - 1 else first
    carried = (1 - probability[age - first :]) / (1 + INTEREST)
    if len(carried) > 1:
        yield "annuity", age, 1 + carried[:-1].cumprod(axis=0).sum(axis=0)
    if follows_on:
        yield "cohort_annuity", age, carried.diagonal(axis1=0, axis2=2).cumprod(axis=1).cumsum(axis=1)


class _Scorer:
    """Turns values by (1 + draw, year), the outcome first, into a row for each year that has data."""

    def __init__(
        self, forecast: Forecast, test: MortalityData, observed: NDArray[np.bool_], rng: np.random.Generator
    ) -> None:
        self.years, self.has_data, self.rng = test.years, observed.sum(axis=0) > 0, rng
        self.origin = int(forecast.rates["year"].values[0]) - 1
        end = test.ages[-1] + test.age_widths[-1]
        self.ages = int(test.ages[0]), int(np.ceil(end)) if np.isfinite(end) else None

    def deaths(self, totals: Array) -> list[Row]:
        return self.rows("deaths", totals, scaled=np.log(totals + 0.5))

    def rows(
        self, name: str, values: Array, *, scaled: Array | None = None, ages: tuple[int, int] | None = None
    ) -> list[Row]:
        """The z and the CRPS are those of the `scaled` values."""
        kept = np.flatnonzero(self.has_data[: values.shape[1]] & np.isfinite(values[0]))
        values, scaled = values[:, kept], (values if scaled is None else scaled)[:, kept]
        outcome, draws = scaled[0], np.sort(scaled[1:], axis=0)
        # Few deaths make ties, which are broken at random so that a true forecast covers as it states.
        pit = (draws < outcome).mean(axis=0) + self.rng.random(kept.size) * (draws == outcome).mean(axis=0)
        spread = np.where(draws[-1] > draws[0], draws.std(axis=0), np.nan)
        figures = {
            "horizon": self.years[kept] - self.origin,
            "year": self.years[kept],
            "observed": values[0],
            **dict(zip(_QUANTILES, np.quantile(values[1:], list(_QUANTILES.values()), axis=0), strict=True)),
            "z": (outcome - draws.mean(axis=0)) / spread,
            "crps": crps(draws, outcome),
            "cover80": 1.0 * (np.abs(pit - 0.5) <= 0.4),
            "cover95": 1.0 * (np.abs(pit - 0.5) <= 0.475),
        }
        age, until = ages or self.ages
        labels = {"quantity": name, "age": age, "until": until}
        return [
            labels | {column: cells[row].item() for column, cells in figures.items()}
            for row in range(kept.size)
        ]
