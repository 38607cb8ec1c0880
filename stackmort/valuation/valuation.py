"""The present value of a book of pensions, draw by draw."""

import datetime
import warnings
from functools import partial
from os import PathLike
from typing import Any

import xarray as xr

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.panel_fit import PanelFit
from stackmort.core.plausibility import unchecked, warn_of_doubts
from stackmort.core.predictive import Given
from stackmort.errors import InputError, StackmortWarning, require_integer
from stackmort.reading.members.member_file import read_book
from stackmort.reading.opening import Source
from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores, serial_blas
from stackmort.valuation import bases, member_groups
from stackmort.valuation import futures as given
from stackmort.valuation.cash_flows import RunOff
from stackmort.valuation.futures import Fitted, Forecasts, Futures
from stackmort.valuation.interest import Interest, YieldCurve
from stackmort.valuation.luck import values_with_luck
from stackmort.valuation.mortality import Mortality
from stackmort.valuation.payments import Payments

_OF_READING = (
    *("columns", "sheet", "cells", "where", "encoding", "decimal"),
    *("date_order", "male", "pension_unit", "drop_invalid"),
)
_OF_FIT = ("draws", "jump_off", "population")


class Valuation:
    """A book with the futures that it meets, how it is paid, and the seed of its luck.

    The arguments are those of `appraise`.
    """

    def __init__(
        self,
        members: Source,
        futures: Any,
        *,
        interest: Interest = 0.02,
        frequency: int = 1,
        timing: str = "due",
        prescribed: Forecasts | None = None,
        seed: int | None = None,
        valuation_date: datetime.date | str | None = None,
        **options: Any,
    ) -> None:
        options = {name: value for name, value in options.items() if value is not None}
        reading, basis, of_fit = (
            {name: options.pop(name) for name in names if name in options}
            for names in (_OF_READING, bases.OPTIONS, _OF_FIT)
        )
        for name in options:
            raise InputError(f"A valuation has no option {name!r}. See help(stackmort.value).")

        # A fit is only outlined at first, since the book decides how far it must be forecast.
        #: Whether the futures are drawn here, from a fit.
        self.is_from_fit = isinstance(futures, Fit | PanelFit | str | PathLike)
        if self.is_from_fit:
            parts, draws, futures = given.outline(futures, seed=seed, **of_fit)
        elif futures is not None:
            if of_fit:
                raise InputError("draws, jump_off and population go with a fit. Give one, or leave them out.")
            parts = given.by_sex(futures)
        elif valuation_date and "scale" in basis:
            parts = {}
        else:
            raise InputError(
                "Give a saved fit with --fit FIT. Or, for a prescribed basis, give all of --table, --scale, "
                "--base-year and --valuation-date (in Python, table, scale, base_year and valuation_date)."
            )

        # A base table sets the level, so the members need no groups unless the forecast is valued beside it.
        rated = member_groups.rated({} if "table" in basis and "scale" not in basis else parts).values()
        group = next((groups.column for groups in rated if not groups.is_pension), None)
        self.book = book = read_book(members, given.valuation_date(valuation_date, parts), group, **reading)
        self.payments = Payments(book, YieldCurve(interest, reading.get("encoding")), frequency, timing)
        by_sex = bases.by_sex(basis, book.sexes)
        files = {"Members": members, "Fit": futures, "Yield curve": interest} | bases.files(by_sex)
        #: The files that were read, by what they are.
        self.files = {what: path for what, path in files.items() if isinstance(path, str | PathLike)}

        # The futures of the book's sexes are drawn, and then put on any base tables.
        parts = parts and Futures.of(book, parts).forecasts
        if self.is_from_fit:
            to_base_year = basis.get("base_year", 0) - min(map(given.first_year, parts.values())) + 1
            horizon = max(given.horizon_needed(book, parts), to_base_year)
            whole = map_cores(partial(given.drawn, horizon=horizon, draws=draws), parts.values())
            parts = dict(zip(parts, whole, strict=True))
        with warnings.catch_warnings(record=True, action="always") as caught, unchecked():
            projected = partial(bases.projected, book, by_sex, reading.get("encoding"))
            beside = projected({}) if "scale" in basis else prescribed and given.by_sex(prescribed)
            parts = projected(parts) if parts and basis else parts
        every = [Futures.of(book, one) for one in (parts, beside) if one]
        #: What the book is valued on, and a list of the prescribed basis that stands beside that, if any.
        self.futures, self.prescribed = every[0], every[1:]
        self.seed = self.futures.forecasts[book.sexes[-1]].seed if seed is None else seed
        require_integer("seed", self.seed, minimum=0)

        #: What a reader must act on.
        self.doubts = [
            *book.doubts,
            *(str(one.message) for one in caught),
            *(doubt for one in every for doubt in one.doubts()),
            *member_groups.doubts(self.futures, is_unit_given="pension_unit" in reading),
        ]
        self.run_off = RunOff(mortality := Mortality.of(self.futures), self.payments)
        #: What was assumed of the members and their mortality.
        self.notes = list(dict.fromkeys([*book.notes, *mortality.notes, *member_groups.notes(self.futures)]))
        #: The forecasts that models made, by (population, sex). Rates that were set by hand are meant.
        self.modelled = {
            (one.fit.data.name, sex): one
            for sex, one in self.futures.sources.items()
            if not isinstance(self.futures.distributions[sex], Given)
        }

    def values_on(self, futures: Futures) -> Array:
        """The book's values by draw on other futures, without luck."""
        return self.run_off.cash_flows(Mortality.of(futures), cases=0).values


def value(
    members: Source, futures: Fitted | Forecasts | None = None, *, luck: bool = False, **options: Any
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
    luck
        Add the chance of the individual lives to what is expected at each draw's rates.

    Other Parameters
    ----------------
    interest, timing : Any
        As for `annuity`. By default 2% a year, and ``"due"``.
    frequency : int
        Payments in a year: 1 (the default), 2, 4 or 12.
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
        valuation = Valuation(members, futures, **options)
        run_off = valuation.run_off
        values = values_with_luck(run_off, valuation.seed) if luck else run_off.expected.values
    for doubt in dict.fromkeys(valuation.doubts):
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    warn_of_doubts(valuation.modelled)
    attrs = {"valuation_date": str(valuation.book.date), "notes": " ".join(valuation.notes)}
    return xr.DataArray(values, valuation.futures.draws.coords, "draw", "value", attrs)
