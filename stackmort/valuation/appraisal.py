"""Every figure of a valuation's report: the best estimate, the capital measures, and what they rest on."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import call, methodcaller
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import plausibility
from stackmort.errors import InputError, PlausibilityWarning, StackmortWarning
from stackmort.life_tables.functions import life_expectancy
from stackmort.reading.opening import Source
from stackmort.reading.options import WARNING
from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores, serial_blas
from stackmort.valuation import breakdown
from stackmort.valuation.capital import ENOUGH_DRAWS, high_quantile, one_year, outcomes_of
from stackmort.valuation.futures import Fitted, Forecasts
from stackmort.valuation.luck import values_with_luck
from stackmort.valuation.model_risk import ModelRisk, is_scheme, redrawn
from stackmort.valuation.sensitivities import sensitivities
from stackmort.valuation.valuation import Valuation

#: Life expectancy is stated at this age, for those who are of these ages on the valuation date.
_PENSION_AGE, _AGES_TODAY = 65, (65, 45)
#: The Monte Carlo error of a 99.5% margin should be under this share of the margin.
_WANTED_ERROR = 0.05
#: With the usual number of draws, the one-year value gets so many more first years. Then batches of whole
#: futures are added until its margin is firm, up to a limit.
_USUAL_DRAWS, _FIRST_YEARS, _BATCH, _MOST_DRAWS = 4000, 8000, 1000, 40_000
_RESAMPLES = 100


class Appraisal:
    """What `appraise` returns. A figure that could not be measured is NaN.

    Attributes
    ----------
    best_estimate
        The mean present value over the draws.
    summary
        The main figures by ``measure``, with their Monte Carlo errors.
    one_year
        By draw, today's value once that draw's first year of deaths is known. It holds no luck.
    values
        A row for each draw.
    cash_flows
        A row for each year from the valuation date.
    risks
        The standard deviation that trend, basis and luck each bring, and their shares of the variance.
    by_model
        A row for each hypothesis or model, with the book valued on the forecast that it would make alone.
    hypotheses
        A sentence on each of those rows that is a hypothesis.
    life_expectancy
        At 65 on the cohort basis, by sex, for those who are 65 and 45 on the valuation date.
    sensitivities
        The best estimate with interest, mortality and its long-term improvement each lower and higher.
    split
        The best estimate by sex, for pensioners, deferred members and spouses.
    by_row
        The best estimate of each row of the members' file. Nothing else here is personal.
    warnings
        What a reader should act on before using the figures.
    implausible
        What is hard to believe in the forecast.
    assumptions
        The fits' notes on their data, such as that some years were a passing shock.
    valuation
        What was valued.
    """

    def __init__(self, valuation: Valuation, *, luck: bool, may_draw: bool) -> None:
        self.valuation, book, futures = valuation, valuation.book, valuation.futures
        may_draw &= futures.draws.size >= _USUAL_DRAWS and len(valuation.modelled) == len(futures.sources)
        run_off, luck = valuation.run_off, luck and futures.draws.size > 1
        jobs: Any = (
            lambda: (*sensitivities(run_off), values_with_luck(run_off, valuation.seed) if luck else None),
            partial(_without_basis, valuation),
            partial(ModelRisk, valuation),
            lambda: _further(valuation, 0) if may_draw else None,
            partial(_beside, valuation),
            partial(_life_expectancy, valuation),
            partial(plausibility.doubts, valuation.modelled),
        )
        (
            (self.sensitivities, stressed, with_luck),
            (trend, nations),
            models,
            first_years,
            beside,
            self.life_expectancy,
            implausible,
        ) = map_cores(call, jobs, title="Valuing")
        paid, values, by_life = run_off.expected
        outcomes = outcomes_of(replace(futures, nations=nations), valuation.payments, values)
        figures, revised = _capital(valuation, outcomes, first_years, with_luck)

        self.best_estimate = best = values.mean().item()
        self.one_year = xr.DataArray(
            best + revised - revised.mean(), futures.draws.coords, "draw", "one_year"
        )
        columns = {
            **self.one_year.coords,
            "value": values,
            "value_with_luck": with_luck,
            "one_year": self.one_year,
        }
        self.values = pd.DataFrame({name: one for name, one in columns.items() if one is not None})
        self.cash_flows, duration = breakdown.by_year(valuation.payments, paid)
        self.split = breakdown.split(book, by_life[:, 0])
        self.by_row = breakdown.by_row(book, by_life[:, 0])
        self.risks = breakdown.risks(values, trend, with_luck)
        self.by_model = models.table(outcomes)
        self.hypotheses = models.hypotheses
        summary = {
            "best_estimate": best,
            "solvency_ii_stress": stressed,
            "duration": duration,
            **self.risks["sd"].add_prefix("sd_"),
            **figures,
            **beside,
        }
        self.summary = pd.Series(summary, name="value").rename_axis("measure")
        self.warnings, self.assumptions = _remarks(valuation, values)
        self.implausible = [doubt.text for doubt in implausible]

    def __repr__(self) -> str:
        table = self.summary.dropna().to_string(header=False, float_format="{:,.2f}".format)
        return f"Appraisal on {self.valuation.book.date}\n{table}"


def appraise(
    members: Source, futures: Fitted | Forecasts | None = None, *, luck: bool | None = None, **options: Any
) -> Appraisal:
    """Value a book of pensions with all the figures of the report, which `write_report` then writes.

    The arguments are those of `value`. Given 4,000 draws or more, it makes as many further ones as bring the
    Monte Carlo error of the one-year margin under 5% of it, unless `draws` fixes their number.

    Parameters
    ----------
    luck
        Whether to measure the chance of the individual lives. By default it is, if `futures` is a fit.

    Other Parameters
    ----------------
    prescribed : Forecast or dict
        Other futures to value the book on, such as a table and a scale that `project` has put together.

    Examples
    --------
    >>> import pandas as pd, stackmort as sm
    >>> fit = sm.LeeCarterSVD().fit(sm.load_example("denmark", sex="male").sel(age=slice(50, 99)), seed=1)
    >>> members = pd.DataFrame({"sex": "M", "age": [65, 71.5], "pension": [12_000, 8_000]})
    >>> summary = appraise(members, fit, draws=1000).summary
    >>> bool(summary["best_estimate"] < summary["one_year_995"] < summary["run_off_995"])
    True
    """
    with progress.task("Valuing"), serial_blas, plausibility.unchecked():
        valuation = Valuation(members, futures, **options)
        if not valuation.book.pension.any():
            raise InputError("Every pension is 0, so there is nothing to value.")
        # From here on, warnings would be about other forecasts than the user's.
        with warnings.catch_warnings(action="ignore", category=StackmortWarning):
            luck = valuation.is_from_fit if luck is None else luck
            appraisal = Appraisal(valuation, luck=luck, may_draw=options.get("draws") is None)
    for doubt in appraisal.warnings:
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    for doubt in appraisal.implausible:
        warnings.warn(doubt, PlausibilityWarning, stacklevel=2)
    return appraisal


def _without_basis(valuation: Valuation) -> tuple[Array | None, Any]:
    """A scheme's values by draw with its ratios to the nation as expected, and the nation's next year."""
    if not any(map(is_scheme, valuation.futures.distributions.values())):
        return None, ()
    futures = redrawn(replace(valuation.futures, has_basis=False), methodcaller("without_basis"))
    return valuation.values_on(futures), futures.nations


def _beside(valuation: Valuation) -> dict[str, Any]:
    """The value on a prescribed basis, and that on the forecast alone if it has been put on a base table."""
    figures, futures = {}, valuation.futures
    for prescribed in valuation.prescribed:
        figures["prescribed"] = valuation.values_on(prescribed).mean()
        if futures.sources != futures.forecasts:
            with suppress(InputError):  # The table may reach ages that the forecast does not.
                (alone := replace(futures, forecasts=futures.sources)).doubts()
                figures["without_base_table"] = valuation.values_on(alone).mean()
    return figures


def _life_expectancy(valuation: Valuation) -> pd.DataFrame:
    """By sex and age today, on the central rates. It is NaN where those do not reach."""
    years = (valuation.book.date + pd.Timedelta(days=183)).year + _PENSION_AGE - np.array(_AGES_TODAY)
    table = pd.DataFrame(np.nan, list(valuation.futures.forecasts), _AGES_TODAY)
    for sex, forecast in valuation.futures.central().forecasts.items():
        with suppress(InputError):
            table.loc[sex] = life_expectancy(forecast, _PENSION_AGE, basis="cohort")[0].reindex(year=years)
    return table.rename_axis(index="sex", columns="age_today")


def _further(valuation: Valuation, made: int) -> pd.DataFrame:
    """The outcomes of a batch of draws after so many were `made`; or with 0, those of many first years."""
    futures = valuation.futures
    seed = np.random.default_rng([valuation.seed, made]).integers(2**32).item()
    if made:
        futures = redrawn(futures, seed=seed, draws=_BATCH)
    else:
        futures = redrawn(
            replace(futures, forecasts=futures.sources), seed=seed, draws=_FIRST_YEARS, horizon=1
        )
    return outcomes_of(futures, valuation.payments, valuation.values_on(futures) if made else np.nan)


def _capital(
    valuation: Valuation, outcomes: pd.DataFrame, first_years: pd.DataFrame | None, with_luck: Array | None
) -> tuple[pd.Series, Array]:
    """The measures of spread, and by draw how the first year revises the value."""
    values = outcomes["value"].to_numpy()
    best = values.mean()
    draws = values.size
    run_offs = values if with_luck is None else with_luck

    def needed(margin: float, error: Any, used: int) -> int:
        """The draws, in whole batches, that make a margin firm. One that is lost in rounding needs none."""
        share = np.nan_to_num(error / max(margin, error, 1e-9 * best))
        return _BATCH * math.ceil(used * (share / _WANTED_ERROR) ** 2 / _BATCH)

    while True:
        revised, margin, error = one_year(pd.concat([outcomes, first_years]), valuation.seed, _RESAMPLES)
        wanted = needed(margin, error, used := len(outcomes))
        # A large error is itself rough, so it is measured again on the way.
        batches = range(used, min(wanted, used + _USUAL_DRAWS, _MOST_DRAWS), _BATCH)
        if first_years is None or not batches:
            break
        outcomes = pd.concat([outcomes, *map_cores(partial(_further, valuation), batches)])
    resampled = np.random.default_rng(valuation.seed).choice(draws, (_RESAMPLES, draws))
    run_off = high_quantile(run_offs)
    run_off_error = np.std([high_quantile(run_offs[rows]) - values[rows].mean() for rows in resampled])
    figures = {
        "run_off_995": run_off,
        "run_off_995_without_luck": high_quantile(values),
        "one_year_995": best + margin,
        "one_year_sd": revised.std(),
        "one_year_draws": used,
        "mc_error_best_estimate": values.std() / np.sqrt(draws),
        "mc_error_run_off_995": run_off_error,
        "mc_error_one_year_995": error,
        "draws_needed": max(needed(run_off - best, run_off_error, draws), wanted),
    }
    return pd.Series(figures) * (1 if draws > 1 else np.nan), revised[:draws]


def _remarks(valuation: Valuation, values: Array) -> tuple[list[str], list[str]]:
    """What a reader can act on, and what the fits assumed."""
    futures, doubts = valuation.futures, list(valuation.doubts)
    if 1 < values.size < ENOUGH_DRAWS:
        doubts.append(f"With {values.size:,} draws, the 99.5% values are rough. Use 4000 draws or more.")
    if values.size > 1 and np.ptp(values) <= 1e-9 * values.mean():
        doubts.append("All the draws are one future, so the 99.5% values hold no risk of the trend.")
    fits = {sex: one.fit for sex, one in futures.sources.items()}
    for distribution in futures.distributions.values():
        if not is_scheme(distribution) and any(map(is_scheme, distribution.parts.values())):
            doubts.append(
                "The forecast is an ensemble of schemes, so the one-year value misses what the nation's next "
                "year would tell, and is too low. Put the ensemble inside: Relative(nation, Ensemble(...))."
            )
    for fit in fits.values():
        doubts += [f"A fit did not converge. {problem}" for problem in fit.diagnostics.problems]
        doubts += [note.removeprefix(WARNING) for note in fit.data.notes if note.startswith(WARNING)]
        doubts += fit.diagnostics.doubts
    assumptions = (
        f"{sex.capitalize()} lives: " * any(note not in one.diagnostics.notes for one in fits.values()) + note
        for sex, fit in fits.items()
        for note in fit.diagnostics.notes
        if note not in doubts
    )
    return list(dict.fromkeys(doubts)), list(dict.fromkeys(assumptions))
