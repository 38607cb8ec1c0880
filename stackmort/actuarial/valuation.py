"""The present value of a book of pensions, draw by draw."""

import datetime
import warnings
from collections.abc import Mapping
from typing import Literal

import xarray as xr

from stackmort.actuarial.book import Payments
from stackmort.actuarial.cash_flows import expected_cash_flows
from stackmort.actuarial.futures import Forecasts, Futures
from stackmort.actuarial.interest import Interest, YieldCurve
from stackmort.actuarial.luck import values_with_luck
from stackmort.core.parallel import serial_blas
from stackmort.data.members.member_file import read_book
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import ReadOptions
from stackmort.errors import StackmortWarning, require_integer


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
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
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
        ``increase`` (on each anniversary of the valuation date, before retirement too), ``spouse_share``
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
    sheet, encoding, decimal
        As for `read`.
    date_order
        ``"dmy"`` or ``"mdy"``, where the dates do not show it.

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
    payments = Payments(YieldCurve.of(interest), frequency, timing)
    mortality = Futures.of(futures, valuation_date)
    seed = next(iter(mortality.forecasts.values())).seed if seed is None else seed
    require_integer("seed", seed, minimum=0)
    options = ReadOptions(sheet=sheet, encoding=encoding, decimal=decimal)
    book = read_book(members, mortality.date, columns=columns, date_order=date_order, options=options)
    for doubt in (*book.doubts, *mortality.check(book)):
        warnings.warn(doubt, StackmortWarning, stacklevel=2)
    with serial_blas:
        expected = expected_cash_flows(book, mortality, payments)
        values = expected.values
        if luck:
            values = values_with_luck(book, mortality, payments, len(expected.yearly), seed)
    attrs = {"valuation_date": str(book.date), "members": book.size, "notes": " ".join(book.notes)}
    return xr.DataArray(values, mortality.draws.coords, "draw", "value", attrs)
