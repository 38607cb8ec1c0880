"""Scores of what users take from a forecast: total deaths, life expectancy, annuities and the sex gap.

An outcome is computed from counted deaths, and so has Poisson noise. Each future is therefore turned into
counts on the real exposures first, and then goes through the very same arithmetic as the outcome.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast, shared_cells
from stackmort.data.mortality_data import MortalityData
from stackmort.evaluation.scores import covers, crps, draw_deaths, generator
from stackmort.survival.intervals import dying, remaining, split_groups

PENSION_AGE = 65
INTEREST = 0.02
_STREAM = 0x5D


def quantity_table(forecast: Forecast, test: MortalityData, drawn: Any) -> pd.DataFrame:
    """The rows of `Backtest.quantities` for each year of a test, in which `draw_deaths` has `drawn`."""
    scorer = _Scorer(forecast, test, test.observed.values)
    deaths = scorer.counts(test, drawn)
    tables = [scorer.deaths(_running_total(deaths))]
    # Life tables take the longest run of closed age groups that every year with data has.
    usable = scorer.observed[:, scorer.has_data].all(axis=1) & np.isfinite(test.age_widths)
    rows = np.flatnonzero(usable & (test.age_widths == test.age_widths.round()))
    ends = (test.ages + test.age_widths)[rows]
    rows = max(np.split(rows, np.flatnonzero(test.ages[rows[1:]] != ends[:-1]) + 1), key=len)
    if not rows.size:
        return tables[0]
    crude = np.moveaxis(deaths / np.where(scorer.observed, test.exposure, np.nan), 1, 0)
    rates = split_groups(crude[rows], test.ages[rows], test.age_widths[rows], test.sex)
    first = test.ages[rows[0]]
    probability, until = dying(rates, first, test.sex), first + len(rates)
    tables.append(scorer.rows("life_expectancy", remaining(rates, probability)[0], age=first, until=until))
    age = PENSION_AGE if first <= PENSION_AGE < until - 1 else first
    carried = (1 - probability[age - first :]) / (1 + INTEREST)
    if len(carried) > 1:
        tables.append(scorer.rows("annuity", 1 + carried[:-1].cumprod(0).sum(0), age=age, until=until))
    if test.years[0] == scorer.origin + 1:
        paid = carried.diagonal(axis1=0, axis2=2).cumprod(1).cumsum(1)
        tables.append(scorer.rows("cohort_annuity", paid, age=age, until=until))
    return pd.concat(tables)


def sex_table(forecasts: Mapping[str, Forecast], data: Mapping[str, MortalityData]) -> pd.DataFrame:
    """Rows for the total and the ratio of men's and women's deaths, in the cells that both have.

    Each argument has the keys ``"male"`` and ``"female"``, and draw k is the same future in both forecasts.
    """
    male, female = (shared_cells(forecasts[sex], data[sex]) for sex in ("male", "female"))
    observed = male.observed & female.observed
    if not observed.any():
        return pd.DataFrame()
    cells = {axis: observed[axis].values.tolist() for axis in ("age", "year")}
    tests = {"male": male.sel(**cells), "female": female.sel(**cells)}
    scorer = _Scorer(forecasts["male"], tests["male"], observed.values)
    # Each has a stream of its own, since one seed would give the sexes the same luck.
    men, women = (
        _running_total(scorer.counts(test, draw_deaths(forecasts[sex], test, stream)))
        for stream, (sex, test) in enumerate(tests.items(), 0x60)
    )
    ratio = (men + 0.5) / (women + 0.5)
    return pd.concat([scorer.deaths(men + women), scorer.rows("sex_gap", ratio, np.log(ratio))])


def _running_total(deaths: Array) -> Array:
    return deaths.sum(axis=1).cumsum(axis=-1)


class _Scorer:
    """Scores values by (1 + draw, year), the outcome first, that come from the `observed` cells of a test."""

    def __init__(self, forecast: Forecast, test: MortalityData, observed: Array) -> None:
        self.years = test.years
        self.observed = observed
        self.has_data = observed.any(axis=0)
        self.origin = forecast.rates["year"].values[0] - 1
        self.rng = generator(forecast, _STREAM)
        end = np.ceil(test.ages[-1] + test.age_widths[-1])
        self.ages = {"age": test.ages[0], "until": end if end < np.inf else np.nan}

    def counts(self, test: MortalityData, drawn: Any) -> Array:
        """Deaths as (1 + draw, age, year), the real ones first. They are zero outside the observed cells."""
        return np.where(self.observed, np.vstack([test.deaths.values[None], drawn]), 0)

    def deaths(self, totals: Array) -> pd.DataFrame:
        return self.rows("deaths", totals, np.log(totals + 0.5))

    def rows(self, name: str, values: Array, scaled: Array | None = None, **ages: int) -> pd.DataFrame:
        """A row for each year that has data. The z and the CRPS are those of the `scaled` values."""
        kept = np.flatnonzero(self.has_data[: values.shape[1]] & np.isfinite(values[0]))
        values, scaled = values[:, kept], (values if scaled is None else scaled)[:, kept]
        outcome, draws = scaled[0], np.sort(scaled[1:], axis=0)
        # Few deaths make ties, which are broken at random so that a true forecast covers as it states.
        pit = (draws < outcome).mean(axis=0) + self.rng.random(kept.size) * (draws == outcome).mean(axis=0)
        median, low, high = np.quantile(values[1:], [0.5, 0.025, 0.975], axis=0)
        return pd.DataFrame(
            {
                "horizon": self.years[kept] - self.origin,
                "year": self.years[kept],
                "quantity": name,
                **(ages or self.ages),
                "observed": values[0],
                "median": median,
                "q025": low,
                "q975": high,
                "z": (outcome - draws.mean(0)) / np.where(draws[-1] > draws[0], draws.std(0), np.nan),
                "crps": crps(draws, outcome),
                **covers(pit),
            }
        )
