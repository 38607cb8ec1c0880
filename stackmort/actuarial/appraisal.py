"""Every figure of a valuation's report: the best estimate, the capital measures, and what they rest on."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.actuarial import breakdown, member_groups, tails
from stackmort.actuarial.cash_flows import CashFlows, expected_cash_flows
from stackmort.actuarial.futures import Forecasts, Futures
from stackmort.actuarial.interest import Interest
from stackmort.actuarial.lives import data_of
from stackmort.actuarial.luck import values_with_luck
from stackmort.actuarial.model_risk import NextYear, is_scheme, mixture_in, redrawn
from stackmort.actuarial.mortality import Integers, Mortality, Table, scale_probability
from stackmort.actuarial.one_year import FirstYear, revalued, summarise_first_year
from stackmort.actuarial.projection import source_of
from stackmort.actuarial.sensitivities import sensitivities
from stackmort.actuarial.valuation import Valuation
from stackmort.arrays import Array
from stackmort.core import plausibility, progress
from stackmort.core.mixture import Mixture
from stackmort.core.parallel import serial_blas
from stackmort.data.people.columns import Columns
from stackmort.data.readers.formats.sources import Source
from stackmort.errors import InputError, StackmortError, StackmortWarning

#: Solvency II's standard formula for longevity risk lowers every q by a fifth, for good.
STRESS = 0.8
#: The Monte Carlo error, as a share of a 99.5% margin, at which 19 seeds in 20 give the margin to within 5%.
WANTED_ERROR = 0.025
_MEMBER_DRAWS = 1000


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
    ``sensitivities``, ``split`` and ``by_row``, and the list ``warnings``.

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
    plausibility.warn_of_doubts(appraisal.valuation.futures.sources)
    return appraisal


def appraisal_of(valuation: Valuation, prescribed: Futures | None, *, luck: bool) -> Appraisal:
    """Value the book, and value it again under each other assumption."""
    book, futures, payments = valuation.book, valuation.futures, valuation.payments
    if not book.pension.any():
        raise InputError("Every pension is 0, so there is nothing to value.")
    futures.check_sexes(book)
    used = {sex: one for sex, one in futures.forecasts.items() if sex in (*book.sexes, "")}
    valuation = replace(valuation, futures=(futures := replace(futures, forecasts=used)))
    sources = {sex: source_of(forecast).distribution for sex, forecast in futures.forecasts.items()}
    mixtures = {sex: mixture for sex, one in sources.items() if (mixture := mixture_in(one))}
    models = _shared_members(mixtures) if len(mixtures) == len(sources) else []
    has_spread, has_basis = futures.draws.size > 1, any(map(is_scheme, sources.values()))
    luck = luck and has_spread
    doubts = [*book.doubts, *futures.check(book), *(prescribed.check(book) if prescribed else ())]
    doubts += member_groups.doubts(book, futures)
    with (
        serial_blas,
        progress.task("Valuing", 3 + luck + has_basis + len(models)) as advance,
        plausibility.unchecked(),
        warnings.catch_warnings(action="ignore", category=StackmortWarning),  # They are of other forecasts.
    ):
        mortality = Mortality.of(book, futures)
        expected = expected_cash_flows(book, mortality, payments, by_life=True)
        advance()
        stressed = _stressed(valuation, mortality, expected)
        advance()
        moved = sensitivities(book, mortality, payments, expected)
        advance()
        with_luck = trend = None
        if luck:
            with_luck = values_with_luck(book, mortality, payments, len(expected.yearly), valuation.seed)
            advance()
        del mortality
        nations: dict[str, NextYear] = {}
        if has_basis:
            without_basis, nations = redrawn(futures, methodcaller("without_basis"))
            trend = valuation.values_on(replace(without_basis, has_basis=False))
            del without_basis
            advance()
        own = _Draws.of(valuation, futures, nations, expected.values, expected.by_life)
        rows = []
        for name in models:
            rows.append(_under(name, valuation, mixtures, own, expected.by_life))
            advance()
        beside = _beside(valuation, prescribed)
    if 1 < futures.draws.size < tails.ENOUGH_DRAWS:
        doubts.append(
            f"With {futures.draws.size:,} draws, the 99.5% values are rough. Use 4000 draws or more."
        )

    risks = breakdown.risks(expected.values, trend, with_luck)
    figures = own.figures(valuation.seed, with_luck)
    first = {name: figures.pop(name) for name in ("best_estimate", "run_off_995", "run_off_995_without_luck")}
    first |= {"solvency_ii_stress": stressed, "duration": breakdown.duration(expected, payments)}
    summary = first | dict(risks["sd"].add_prefix("sd_")) | figures | beside
    labels, one_year = futures.draws, revalued(own.values, own.summaries) if has_spread else own.values
    by_draw: dict[str, object] = {
        name: labels[name].values for name in ("draw", "member") if name in labels.coords
    }
    by_draw |= {"value": own.values, "value_with_luck": with_luck, "one_year": one_year}
    return Appraisal(
        pd.Series(summary, name="value").rename_axis("measure"),
        xr.DataArray(one_year, labels.coords, "draw", "one_year"),
        pd.DataFrame({name: column for name, column in by_draw.items() if column is not None}),
        breakdown.by_year(book, expected, payments),
        risks,
        _by_model(models, mixtures, rows),
        moved,
        breakdown.split(book, expected.by_life),
        breakdown.by_row(book, expected.by_life),
        list(dict.fromkeys(doubts)),
        valuation,
        prescribed,
    )


@dataclass(frozen=True)
class _Draws:
    """A book's values by draw, and what each draw's first year of deaths tells, by (draw, summary)."""

    values: Array
    summaries: Array

    @classmethod
    def of(
        cls,
        valuation: Valuation,
        futures: Futures,
        nations: Mapping[str, NextYear],
        values: Array,
        by_life: Array,
    ) -> "_Draws":
        book, populations = valuation.book, []
        for sex, forecast in futures.forecasts.items():
            source, lives = source_of(forecast), (book.sex == sex) | (not sex)
            seen = [(data_of(source), source.all_rates.values[:, :, 0]), *filter(None, [nations.get(sex)])]
            populations += [FirstYear.of(*one, book.age[lives], by_life[lives]) for one in seen]
        return cls(values, summarise_first_year(populations, valuation.seed))

    def figures(self, seed: int, with_luck: Array | None = None) -> dict[str, float]:
        """The mean and the 99.5% values, with their Monte Carlo errors."""
        outcomes = self.values if with_luck is None else with_luck
        if (draws := self.values.size) == 1:
            return {"best_estimate": self.values[0]} | dict.fromkeys(_OF_SPREAD, np.nan)

        def mean_and_margins(rows: Integers) -> Array:
            mean, one_year = self.values[rows].mean(), revalued(self.values[rows], self.summaries[rows])
            return np.array([mean, *(tails.high_quantile(one) - mean for one in (outcomes[rows], one_year))])

        best, *margins = mean_and_margins(np.arange(draws))
        errors = tails.standard_errors(mean_and_margins, draws, seed)
        # A margin that is lost in rounding needs no more draws.
        roughest = np.max(errors[1:] / np.maximum(margins, np.maximum(errors[1:], 1e-9 * best)))
        needed = 1000 * np.ceil(draws * (roughest / WANTED_ERROR) ** 2 / 1000)
        run_off, one_year = best + np.array(margins)
        spread = revalued(self.values, self.summaries).std()
        rest = run_off, tails.high_quantile(self.values), one_year, spread, *errors, needed
        return {"best_estimate": best} | dict(zip(_OF_SPREAD, rest, strict=True))


#: The measures that need more than one draw.
_OF_SPREAD = (
    *("run_off_995", "run_off_995_without_luck", "one_year_995", "one_year_sd"),
    *("mc_error_best_estimate", "mc_error_run_off_995", "mc_error_one_year_995", "draws_needed"),
)


def _stressed(valuation: Valuation, mortality: Mortality, expected: CashFlows) -> float:
    """The value under Solvency II's stress, which applies only to the members whose value it raises."""

    def lighter(table: Table, *cells: Integers) -> Array:
        return scale_probability(table(*cells), STRESS)

    book, payments = valuation.book, valuation.payments
    stressed = expected_cash_flows(book, mortality.changed(lighter, mortality.draws), payments, by_life=True)
    gains = breakdown.by_member(book, stressed.by_life - expected.by_life)
    return float(expected.values.mean() + np.maximum(gains, 0).sum())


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


def _shared_members(mixtures: Mapping[str, Mixture]) -> list[str]:
    first, *others = mixtures.values()
    return [name for name in first.members if all(name in other.members for other in others)]


def _under(
    name: str, valuation: Valuation, mixtures: Mapping[str, Mixture], own: _Draws, by_life: Array
) -> dict[str, float | str]:
    """The figures under one member's plain forecast, and the doubts about that forecast."""
    futures, draws = valuation.futures, min(valuation.futures.draws.size, _MEMBER_DRAWS)
    is_own = np.all([one.rates["member"].values == name for one in futures.forecasts.values()], axis=0)
    if all(mixture.anchor == name for mixture in mixtures.values()) and is_own.sum() >= draws:
        # The anchor's draws in the ensemble are those of its plain forecast.
        found = _Draws(own.values[is_own], own.summaries[is_own])
        doubts = [doubt for doubt in plausibility.doubts(futures.sources) if name in doubt.members]
    else:
        try:
            futures, nations = redrawn(futures, methodcaller("only", name, plain=True), draws)
            futures.check(valuation.book)
            found = _Draws.of(valuation, futures, nations, valuation.values_on(futures), by_life)
        except StackmortError as error:
            return {"doubts": f"It cannot value this book alone. {error}"}
        doubts = [doubt for doubt in plausibility.doubts(futures.sources) if doubt.members]
    figures, (low, high) = found.figures(valuation.seed), np.quantile(found.values, [0.025, 0.975])
    reasons = " ".join(dict.fromkeys(doubt.text.partition(" That comes from")[0] for doubt in doubts))
    return figures | {"value": figures["best_estimate"], "q025": low, "q975": high, "doubts": reasons}


def _by_model(
    names: list[str], mixtures: Mapping[str, Mixture], rows: list[dict[str, float | str]]
) -> pd.DataFrame:
    weights = {
        f"weight_{sex}" if len(mixtures) > 1 else "weight": mixture.weights[names].to_numpy()
        for sex, mixture in mixtures.items()
    }
    columns = ["value", "q025", "q975", "run_off_995", "one_year_995", "mc_error_one_year_995", "doubts"]
    return pd.DataFrame({"model": names, **weights}).join(pd.DataFrame(rows, columns=columns))
