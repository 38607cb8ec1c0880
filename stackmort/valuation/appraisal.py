"""Every figure of a valuation's report: the best estimate, the capital measures, and what they rest on."""

import datetime
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import plausibility
from stackmort.errors import InputError, PlausibilityWarning, StackmortWarning
from stackmort.reading.people.columns import Columns
from stackmort.reading.readers.formats.sources import Source
from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores, serial_blas
from stackmort.valuation import breakdown, member_groups
from stackmort.valuation.capital import ENOUGH_DRAWS, NextYear, Outcomes
from stackmort.valuation.cash_flows import CashFlows, expected_cash_flows, values_by_life
from stackmort.valuation.futures import Forecasts, Futures
from stackmort.valuation.interest import Interest
from stackmort.valuation.luck import values_with_luck
from stackmort.valuation.model_risk import Members, is_scheme, redrawn
from stackmort.valuation.mortality import Mortality, scale_probability
from stackmort.valuation.projection import source_of
from stackmort.valuation.sensitivities import sensitivities
from stackmort.valuation.valuation import Valuation

#: Solvency II's standard formula for longevity risk lowers every q by a fifth, for good.
STRESS = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal:
    """What `appraise` returns. A figure that could not be measured is NaN.

    Attributes
    ----------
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
        A row for each member of an ensemble, valued on the forecast that it would make alone.
    sensitivities
        The best estimate with interest, mortality and its long-term improvement each lower and higher.
    split
        The best estimate by sex, for pensioners, deferred members and spouses.
    by_row
        The best estimate of each row of the members' file. Nothing else here is personal.
    warnings
        What a reader must know before using the figures.
    implausible
        What is hard to believe in the forecast.
    """

    summary: pd.Series
    one_year: xr.DataArray
    values: pd.DataFrame
    cash_flows: pd.DataFrame
    risks: pd.DataFrame
    by_model: pd.DataFrame
    sensitivities: pd.DataFrame
    split: pd.DataFrame
    by_row: pd.DataFrame
    warnings: list[str]
    implausible: list[str]
    #: What was valued, and the prescribed basis that stands beside it.
    valuation: Valuation
    prescribed: Futures | None

    @property
    def best_estimate(self) -> float:
        return float(self.summary["best_estimate"])

    def __repr__(self) -> str:
        book, figures = self.valuation.book, self.summary.dropna().rename_axis(None)
        table = figures.to_string(float_format="{:,.2f}".format)
        return f"Appraisal of {book.size:,} member{'s' * (book.size > 1)} on {book.date}\n{table}"


def appraise(
    members: Source,
    futures: Forecasts,
    *,
    prescribed: Forecasts | None = None,
    interest: Interest = 0.02,
    frequency: int = 1,
    timing: Literal["due", "immediate"] = "due",
    luck: bool = False,
    seed: int | None = None,
    valuation_date: datetime.date | str | None = None,
    columns: Columns | None = None,
    sheet: str | Sequence[str] | None = None,
    cells: str | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    male: str | int | None = None,
    pension_unit: float | None = None,
    drop_invalid: bool = False,
) -> Appraisal:
    """Value a book of pensions with all the figures of the report, which `write_report` then writes.

    The arguments are those of `value`, and one more.

    Parameters
    ----------
    prescribed
        Other futures to value the book on, such as a table and a scale that `project` has put together.

    Returns
    -------
    An object with the tables ``summary``, ``one_year``, ``values``, ``cash_flows``, ``risks``, ``by_model``,
    ``sensitivities``, ``split`` and ``by_row``, and the lists ``warnings`` and ``implausible``.

    Examples
    --------
    >>> import pandas as pd, stackmort as sm
    >>> fit = sm.LeeCarterSVD().fit(sm.load_example("denmark", sex="male").sel(age=slice(50, 99)), seed=1)
    >>> members = pd.DataFrame({"sex": "M", "age": [65, 71.5], "pension": [12_000, 8_000]})
    >>> summary = appraise(members, fit.forecast(horizon=40, draws=1000)).summary
    >>> bool(summary["best_estimate"] < summary["one_year_995"] < summary["run_off_995"])
    True
    """
    valuation = Valuation.read(locals())
    beside = None if prescribed is None else Futures.of(prescribed, valuation.book.date)
    appraisal = appraisal_of(valuation, beside, luck=luck)
    for doubt in appraisal.warnings:
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    for doubt in appraisal.implausible:
        warnings.warn(doubt, PlausibilityWarning, stacklevel=2)
    return appraisal


def appraisal_of(valuation: Valuation, prescribed: Futures | None, *, luck: bool) -> Appraisal:
    """Value the book, and value it again under each other assumption."""
    book, futures, payments = valuation.book, valuation.futures, valuation.payments
    if not book.pension.any():
        raise InputError("Every pension is 0, so there is nothing to value.")
    futures.check_sexes(book)
    # In one order, so that the figures do not depend on that in which the sexes were given.
    used = {sex: futures.forecasts[sex] for sex in (*book.sexes[::-1], "") if sex in futures.forecasts}
    valuation = replace(valuation, futures=(futures := replace(futures, forecasts=used)))
    doubts = [*book.doubts, *futures.check(book), *(prescribed.check(book) if prescribed else ())]
    doubts += member_groups.doubts(book, futures)
    if 1 < (draws := futures.draws.size) < ENOUGH_DRAWS:
        doubts.append(f"With {draws:,} draws, the 99.5% values are rough. Use 4000 draws or more.")
    distributions = {sex: source_of(forecast).distribution for sex, forecast in futures.forecasts.items()}
    parts = (part for one in distributions.values() if not is_scheme(one) for part in one.parts.values())
    if any(map(is_scheme, parts)):
        doubts.append(
            "The forecast is an ensemble of schemes, so the one-year value misses what the nation's next "
            "year would tell, and is too low. Put the ensemble inside: Relative(nation, model=Ensemble(...))."
        )
    with serial_blas:
        members, mortality = Members.of(valuation, distributions), Mortality.of(book, futures)
    jobs: list[Callable[[], Any]] = [
        partial(_own, valuation, mortality, luck=luck and draws > 1),
        partial(_stressed, valuation, mortality),
        partial(_without_basis, valuation, is_scheme=any(map(is_scheme, distributions.values()))),
        partial(_beside, valuation, prescribed),
        partial(plausibility.doubts, futures.sources),
    ]
    alone = [name for name in members.names if members.drawn_already(name) is None]
    first, stressed, (trend, nations), beside, implausible, *verdicts = _side_by_side(
        jobs + [partial(members.alone, name) for name in alone]
    )
    expected, moved, with_luck = first
    if draws > 1 and np.ptp(expected.values) <= 1e-9 * expected.values.mean():
        doubts.append("All the draws are one future, so the 99.5% values hold no risk of the trend.")
    with serial_blas:
        own = Outcomes.of(valuation, futures, nations, expected.values)
        figures = own.figures(valuation.seed, with_luck)
        one_year = xr.DataArray(own.one_year(), futures.draws.coords, "draw", "one_year")
        by_model = members.table(dict(zip(alone, verdicts, strict=True)), own, implausible)
    risks = breakdown.risks(expected.values, trend, with_luck)
    summary = {name: figures[name] for name in ("best_estimate", "run_off_995", "run_off_995_without_luck")}
    # The stress applies only to the members whose value it raises.
    gains = np.maximum(breakdown.by_member(book, stressed - expected.by_life), 0)
    summary["solvency_ii_stress"] = summary["best_estimate"] + gains.sum()
    summary["duration"] = breakdown.duration(expected, payments)
    summary |= dict(risks["sd"].add_prefix("sd_")) | figures | beside
    values = {name: one_year[name].values for name in ("draw", "member") if name in one_year.coords}
    values |= {"value": own.values} | ({} if with_luck is None else {"value_with_luck": with_luck})
    return Appraisal(
        pd.Series(summary, name="value").rename_axis("measure"),
        one_year,
        pd.DataFrame(values | {"one_year": one_year.values}),
        breakdown.by_year(book, expected, payments),
        risks,
        by_model,
        moved,
        breakdown.split(book, expected.by_life),
        breakdown.by_row(book, expected.by_life),
        list(dict.fromkeys(doubts)),
        [doubt.text for doubt in implausible],
        valuation,
        prescribed,
    )


def _side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """The results of the jobs. Their warnings are about other forecasts than the user's, and are dropped."""
    with (
        progress.task("Valuing", len(jobs)) as advance,
        plausibility.unchecked(),
        warnings.catch_warnings(action="ignore", category=StackmortWarning),
    ):

        def run(job: Callable[[], Any]) -> Any:
            result = job()
            advance()
            return result

        return map_cores(run, jobs)


def _own(
    valuation: Valuation, mortality: Mortality, *, luck: bool
) -> tuple[CashFlows, pd.DataFrame, Array | None]:
    """The cash flows, their sensitivities, and the values by draw with luck."""
    terms = valuation.book, mortality, valuation.payments
    expected = expected_cash_flows(*terms, by_life=True)
    with_luck = values_with_luck(*terms, len(expected.yearly), valuation.seed) if luck else None
    return expected, sensitivities(*terms, expected), with_luck


def _stressed(valuation: Valuation, mortality: Mortality) -> Array:
    """The value of each life under Solvency II's stress."""
    lighter = mortality.changed(
        lambda table, *cells: scale_probability(table(*cells), STRESS), mortality.draws
    )
    return values_by_life(valuation.book, lighter, valuation.payments)


def _without_basis(valuation: Valuation, *, is_scheme: bool) -> tuple[Array | None, dict[str, NextYear]]:
    """A scheme's values by draw with its ratios to the nation as expected, and the nation's next year."""
    if not is_scheme:
        return None, {}
    futures, nations = redrawn(valuation.futures, methodcaller("without_basis"))
    return valuation.values_on(replace(futures, has_basis=False)), nations


def _beside(valuation: Valuation, prescribed: Futures | None) -> dict[str, float]:
    """The value on a prescribed basis, and that on the forecast alone if it has been put on a base table."""
    if prescribed is None:
        return {}
    figures, futures = {"prescribed": valuation.values_on(prescribed).mean()}, valuation.futures
    alone = replace(futures, forecasts={sex: source_of(one) for sex, one in futures.forecasts.items()})
    if alone.forecasts != futures.forecasts:
        with suppress(InputError):  # The table may reach ages that the forecast does not.
            alone.check(valuation.book)
            figures["without_base_table"] = valuation.values_on(alone).mean()
    return figures
