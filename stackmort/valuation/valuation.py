"""The present value of a book of pensions, draw by draw."""

import datetime
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from os import PathLike
from typing import Any, Literal, Self

import xarray as xr

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.plausibility import unchecked, warn_of_doubts
from stackmort.core.predictive import Given
from stackmort.errors import InputError, StackmortWarning, require_integer
from stackmort.reading.members.book import Book
from stackmort.reading.members.member_file import read_book
from stackmort.reading.opening import Source
from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores, serial_blas
from stackmort.valuation import futures as given
from stackmort.valuation import member_groups
from stackmort.valuation.bases import Bases
from stackmort.valuation.cash_flows import RunOff
from stackmort.valuation.futures import Fitted, Forecasts, Futures
from stackmort.valuation.interest import Interest, YieldCurve
from stackmort.valuation.luck import values_with_luck
from stackmort.valuation.mortality import Mortality
from stackmort.valuation.payments import Payments

#: The options of reading the members, of the base tables, and of forecasting from a fit.
_OPTIONS = (
    (
        "columns",
        "sheet",
        "cells",
        "where",
        "encoding",
        "decimal",
        "date_order",
        "male",
        "pension_unit",
        "drop_invalid",
    ),
    [one.name for one in fields(Bases)],
    ("draws", "jump_off", "population"),
)


@dataclass(frozen=True)
class Valuation:
    """A book with the futures that it meets, how it is paid, and the seed of its luck."""

    book: Book
    futures: Futures
    payments: Payments
    seed: int
    #: A prescribed basis that stands beside the futures.
    prescribed: Futures | None
    #: What a reader must act on, and the files that were read, by what they are.
    doubts: list[str]
    files: Mapping[str, str | PathLike[str]]
    #: Whether the futures were drawn here, from a fit.
    is_from_fit: bool

    @classmethod
    def read(
        cls,
        members: Source,
        futures: Any,
        payments: Payments,
        *,
        prescribed: Forecasts | None = None,
        seed: int | None = None,
        valuation_date: datetime.date | str | None = None,
        **options: Any,
    ) -> Self:
        """From the arguments of `appraise`."""
        options = {name: value for name, value in options.items() if value is not None}
        reading, of_bases, of_fit = (
            {name: options.pop(name) for name in options.keys() & names} for names in _OPTIONS
        )
        for name in options:
            raise InputError(f"A valuation has no option {name!r}. See help(stackmort.value).")
        bases, parts, draws, path = Bases(**of_bases), dict[str, Forecast](), None, None
        if isinstance(futures, Fit | PanelFit | str | PathLike):
            parts, draws, path = given.outline(futures, seed=seed, **of_fit)
        elif futures is not None:
            if of_fit:
                raise InputError("draws, jump_off and population go with a fit. Give one, or leave them out.")
            parts = given.by_sex(futures)
        elif bases.scale is None or not valuation_date:
            raise InputError(
                "Give a saved fit with --fit FIT. Or, for a prescribed basis, give all of --table, --scale, "
                "--base-year and --valuation-date (in Python, table, scale, base_year and valuation_date)."
            )
        group = member_groups.group_column(
            parts.values() if bases.table is None or bases.scale is not None else ()
        )
        book = read_book(
            members, given.valuation_date(valuation_date, parts.values()), group=group, **reading
        )
        files = {"Members": members, "Fit": path, "Yield curve": payments.curve.file} | bases.files(
            book.sexes
        )
        met, beside = (
            Futures.of(book, one) if one else None for one in (parts, prescribed and given.by_sex(prescribed))
        )
        if met and draws is not None:
            horizon = max(
                given.horizon_needed(book.date, book.age.min(), parts.values()),
                (bases.base_year or 0) - min(map(given.first_year, parts.values())) + 1,
            )
            whole = map_cores(partial(given.drawn, horizon=horizon, draws=draws), met.forecasts.values())
            met = Futures(book, dict(zip(met.forecasts, whole, strict=True)))
        with warnings.catch_warnings(record=True, action="always") as caught, unchecked():
            if bases.scale is not None:
                beside = bases.projected(book, {}, reading.get("encoding"))
            if met and bases.table is not None:
                met = bases.projected(book, met.forecasts, reading.get("encoding"))
        own, *others = filter(None, [met, beside])
        require_integer(
            "seed", seed := own.forecasts[book.sexes[-1]].seed if seed is None else seed, minimum=0
        )
        doubts = [
            *book.doubts,
            *(str(one.message) for one in caught),
            *(doubt for one in (own, *others) for doubt in one.doubts()),
            *member_groups.doubts(own, is_unit_given="pension_unit" in reading),
        ]
        paths = {what: path for what, path in files.items() if isinstance(path, str | PathLike)}
        return cls(book, own, payments, seed, met and beside, doubts, paths, draws is not None)

    @cached_property
    def run_off(self) -> RunOff:
        return RunOff(Mortality.of(self.futures), self.payments)

    @property
    def long_horizon(self) -> int:
        """One that suits the book, and follows those aged 45 from age 65 on."""
        parts = self.futures.sources.values()
        return given.horizon_needed(self.book.date, min(float(self.book.age.min()), 45), parts)

    @cached_property
    def central(self) -> Futures:
        """The centre of the futures, for that long."""
        return self.futures.central(self.long_horizon)

    @property
    def notes(self) -> list[str]:
        """What was assumed of the members and their mortality."""
        notes = *self.book.notes, *self.run_off.mortality.notes, *member_groups.notes(self.futures)
        return list(dict.fromkeys(notes))

    @property
    def modelled(self) -> dict[tuple[str, str], Forecast]:
        """The forecasts that models made, by (population, sex). Rates that were set by hand are meant."""
        sources, distributions = self.futures.sources.items(), self.futures.distributions
        return {
            (one.fit.data.name, sex): one for sex, one in sources if not isinstance(distributions[sex], Given)
        }

    def values_on(self, futures: Futures) -> Array:
        """The book's values by draw on other futures, without luck."""
        return self.run_off.cash_flows(Mortality.of(futures), cases=0).values


def value(
    members: Source,
    futures: Fitted | Forecasts | None = None,
    *,
    interest: Interest = 0.02,
    frequency: int = 1,
    timing: Literal["due", "immediate"] = "due",
    luck: bool = False,
    **options: Any,
) -> xr.DataArray:
    """The present value of a book of pensions in each draw, on the cohort basis.

        sum over members and payment times t of pension (1 + increase)^years (1 + interest_t)^-t
            [S(t) retired(t) + married share (1 - S(t)) S_spouse(t)]

    Everyone is paid on the same dates, and the period in which a pension starts is paid pro rata. Given a
    draw's rates, lives are independent. The force of mortality is constant in each cell of age and year.

    Parameters
    ----------
    members
        A file or DataFrame with a row for each member: ``sex``, ``age`` (exact on the valuation date) or
        a date of ``birth``, and ``pension`` (a year's amount today). It may have ``retirement_age``,
        ``increase`` (on each anniversary of the valuation date), ``revaluation`` (the increase before
        retirement, if that differs), ``spouse_share`` (paid from the member's death, before retirement too),
        ``spouse_age`` or ``spouse_birth``, ``spouse_sex``, and the proportion ``married``.
    futures
        A fit, or the path of a saved one, which is forecast as far as the book needs. Or a `PanelForecast` of
        men and women, a `Forecast` for a book of its own sex, or a dict of forecasts by sex. Their horizon
        should take the youngest life to age 100. One that stops sooner gives a warning, and before 90 an
        error. A prescribed basis, of a `table` and a `scale`, needs none.
    interest, timing
        As for `annuity`.
    frequency
        Payments in a year: 1, 2, 4 or 12.
    luck
        Add the chance of the individual lives to what is expected at each draw's rates.

    Other Parameters
    ----------------
    valuation_date : date or str
        By default the first day of the forecast. From a later day within a year, each year meets the mean of
        the two calendar years' rates, weighted by the time in each.
    seed : int
        Fixes the luck, and the draws from a fit. By default the fit's or the forecast's own.
    draws, jump_off : int, str
        With a fit, as for `Fit.forecast`. By default those that were saved with it.
    population : str
        Which one to use, of a fit that has several.
    table, base_year, table_percent, before_retirement : Any
        Base tables, as for `project`, which then set the level of mortality. Give a dict by sex if the book
        has both. `table_name` and `before_retirement_name` choose among the tables in a file.
    scale : Any
        An improvement scale or one rate, or a dict of them by sex, which moves the table if there is no fit.
    columns : dict
        The heading of any column that is not recognised, such as ``{"pension": "Total benefit"}``.
    sheet, cells, where, encoding, decimal, date_order, male, pension_unit, drop_invalid : Any
        As for `tabulate`.

    Returns
    -------
    Values by draw. ``attrs["notes"]`` says what was assumed of the members.

    Examples
    --------
    >>> import pandas as pd, stackmort as sm
    >>> fit = sm.LeeCarterSVD().fit(sm.load_example("denmark", sex="male").sel(age=slice(50, 99)), seed=1)
    >>> members = pd.DataFrame({"sex": "M", "age": [65, 71.5], "pension": [12_000, 8_000]})
    >>> round(value(members, fit, interest=0.02, draws=500).mean().item(), -4)
    280000.0
    """
    with progress.task("Valuing"), serial_blas:
        valuation = Valuation.read(
            members,
            futures,
            Payments(YieldCurve.of(interest, options.get("encoding")), frequency, timing),
            **options,
        )
        run_off = valuation.run_off
        values = (expected := run_off.cash_flows(run_off.mortality)).values
        if luck:
            values = values_with_luck(run_off.mortality, run_off.payments, expected, valuation.seed)
    for doubt in dict.fromkeys(valuation.doubts):
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    warn_of_doubts(valuation.modelled)
    book = valuation.book
    attrs = {"valuation_date": str(book.date), "members": book.size, "notes": " ".join(valuation.notes)}
    return xr.DataArray(values, valuation.futures.draws.coords, "draw", "value", attrs)
