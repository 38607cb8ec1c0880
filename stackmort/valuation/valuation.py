"""The present value of a book of pensions, draw by draw."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import xarray as xr

from stackmort.arrays import Array
from stackmort.core.plausibility import warn_of_doubts
from stackmort.core.predictive import Given
from stackmort.errors import StackmortWarning, require_integer
from stackmort.reading.members.book import Book
from stackmort.reading.members.member_file import read_book
from stackmort.reading.people.columns import Columns
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.options import ReadOptions
from stackmort.runtime.parallel import serial_blas
from stackmort.valuation import member_groups
from stackmort.valuation.book import Payments
from stackmort.valuation.cash_flows import expected_cash_flows
from stackmort.valuation.futures import Forecasts, Futures
from stackmort.valuation.interest import Interest, YieldCurve
from stackmort.valuation.luck import values_with_luck
from stackmort.valuation.mortality import Mortality


@dataclass(frozen=True)
class Valuation:
    """A book, the futures that it meets, how it is paid, and the seed of its luck."""

    book: Book
    futures: Futures
    payments: Payments
    seed: int

    @classmethod
    def read(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of `value`."""
        payments = Payments(YieldCurve.of(arguments["interest"]), arguments["frequency"], arguments["timing"])
        futures = Futures.of(arguments["futures"], arguments["valuation_date"])
        seed = futures.seed if arguments["seed"] is None else arguments["seed"]
        require_integer("seed", seed, minimum=0)
        options = ReadOptions.among({**arguments, "columns": None})
        group = member_groups.group_column(one.fit.data for one in futures.forecasts.values())
        book = read_book(
            arguments["members"], futures.date, columns=arguments["columns"], options=options, group=group
        )
        return cls(book, futures, payments, seed)

    def values_on(self, futures: Futures) -> Array:
        """The book's values by draw on other futures, without luck."""
        return expected_cash_flows(self.book, Mortality.of(self.book, futures), self.payments).values


def value(
    members: Source,
    futures: Forecasts,
    *,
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
) -> xr.DataArray:
    """The present value of a book of pensions in each draw, on the cohort basis.

        sum over members and payment times t of
            pension (1 + increase)^years (1 + interest_t)^-t [S(t) retired(t) + share (1 - S(t)) S_spouse(t)]

    Everyone is paid on the same dates, and the period in which a pension starts is paid pro rata. Given a
    draw's rates, lives are independent. The force of mortality is constant in each cell of age and year.

    Parameters
    ----------
    members
        A file or DataFrame with a row for each member: ``sex``, ``age`` (exact on the valuation date) or
        ``date_of_birth``, and ``pension`` (a year's amount today). It may have ``retirement_age``,
        ``increase`` (on each anniversary of the valuation date), ``revaluation`` (the increase before
        retirement, if that differs), ``spouse_share``
        (paid from the member's death, before retirement too), ``spouse_age`` or ``spouse_date_of_birth``,
        and ``spouse_sex``.
    futures
        A `PanelForecast` of men and women, a `Forecast` for a book of its own sex, or a dict of forecasts by
        sex, such as those that `project` makes from one `PanelForecast`. The horizon should take the
        youngest life to age 100. One that stops sooner gives a warning, and before 90 an error.
    interest, timing
        As for `annuity`.
    frequency
        Payments in a year: 1, 2, 4 or 12.
    luck
        Draw the time of every death, instead of paying what is expected at each draw's rates.
    seed
        Fixes the luck. By default the forecast's own.
    valuation_date
        By default the first day of the forecast. From a later day within a year, each year meets the mean of
        the two calendar years' rates, weighted by the time in each.
    columns
        The heading of any column that is not recognised, such as ``{"pension": "Total benefit"}``.
    sheet, cells, where, encoding, decimal
        As for `read`.
    date_order, male, pension_unit, drop_invalid
        As for `tabulate`.

    Returns
    -------
    Values by draw. ``attrs["notes"]`` says what was assumed in reading the members.

    Examples
    --------
    >>> import pandas as pd, stackmort as sm
    >>> fit = sm.LeeCarterSVD().fit(sm.load_example("denmark", sex="male").sel(age=slice(50, 99)), seed=1)
    >>> members = pd.DataFrame({"sex": "M", "age": [65, 71.5], "pension": [12_000, 8_000]})
    >>> round(value(members, fit.forecast(horizon=40, draws=500), interest=0.02).mean().item(), -4)
    280000.0
    """
    valuation = Valuation.read(locals())
    book, met, payments = valuation.book, valuation.futures, valuation.payments
    for doubt in (*book.doubts, *met.check(book), *member_groups.doubts(book, met)):
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    # Rates that the user set by hand, as for a stress, are taken to be meant.
    warn_of_doubts({key: one for key, one in met.sources.items() if not isinstance(one.distribution, Given)})
    with serial_blas:
        mortality = Mortality.of(book, met)
        expected = expected_cash_flows(book, mortality, payments)
        values = expected.values
        if luck:
            values = values_with_luck(book, mortality, payments, len(expected.yearly), valuation.seed)
    notes = " ".join([*book.notes, *met.check_youngest(book), *member_groups.notes(book, met)])
    attrs = {"valuation_date": str(book.date), "members": book.size, "notes": notes}
    return xr.DataArray(values, met.draws.coords, "draw", "value", attrs)
