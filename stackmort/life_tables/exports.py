"""Results as tables for other programs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.forecast import QUANTILES, Forecast, summarise_draws
from stackmort.core.plausibility import doubts
from stackmort.errors import InputError, require_number
from stackmort.life_tables.functions import death_probability
from stackmort.life_tables.lives import Lives, Source, data_of
from stackmort.life_tables.schedule import Schedule
from stackmort.life_tables.spreadsheets import write_csv, write_excel
from stackmort.runtime.files import PathLike
from stackmort.version import __version__


def summarise(values: xr.DataArray, *, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
    """A tidy table of a result such as `life_expectancy`'s, with a row for each year (and age).

    A forecast's draws become the columns ``mean``, ``q025`` (the 2.5% quantile), and so on. Values from
    data have no draws, and become one column with the result's name.
    """
    if not isinstance(values, xr.DataArray):
        raise InputError(
            f"Expected a DataArray, but got {type(values).__name__}. Give a result such as "
            "life_expectancy(forecast), or one variable of a life table, such as table['survivors']."
        )
    values = values.transpose("draw", "year", ..., missing_dims="ignore")
    if "draw" in values.dims:
        return summarise_draws(values if values.ndim > 1 else _with_year(values), quantiles)
    values = (values if values.ndim else _with_year(values)).reset_coords(drop=True)
    return values.to_dataframe(values.name or "value").reset_index()


def write_death_probabilities(source: Source, path: PathLike, *, quantile: float | None = None) -> None:
    """Write the table of q that a pricing system reads: a row for each age, a column for each year.

    Parameters
    ----------
    path
        A ``.csv`` or ``.xlsx`` file. The Excel file has a second sheet that says what the table is.
    quantile
        By default each cell is the mean over a forecast's draws. With 0.5 it is their median, and so on.
        A table of quantiles is not a scenario: no one future is that extreme in every cell.
    """
    write_table(*probability_table(source, quantile), path)


def probability_table(source: Source, quantile: float | None = None) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of q with ``age`` as its first column, and the facts that describe it."""
    if quantile is not None:
        require_number("quantile", quantile)
        if not (isinstance(source, Forecast) and 0 < quantile < 1):
            raise InputError(f"quantile is {quantile}. It needs a forecast, and must lie between 0 and 1.")
    if quantile is None:
        schedule = Schedule.of(data_of(source))
        lives = Lives(source, schedule.first, schedule.end_of_probabilities(schedule.first), "period")
        values = lives.mean_probability()
        cells, statistic = values.values, "Mean" if isinstance(source, Forecast) else "Observed"
    else:
        values = death_probability(source)
        cells, statistic = np.quantile(values.values, quantile, axis=0), f"{quantile:g} quantile"
    what = "q, the probability of dying within a year, by age (rows) and calendar year (columns)"
    about = describe(source, what, statistic, values.attrs["method"])
    table = pd.DataFrame(cells, pd.Index(values["age"].values, name="age"), values["year"].values.tolist())
    return table.reset_index(), about


def describe(source: Source, table: str, statistic: str, method: str) -> dict[str, str]:
    """The facts that go with an exported table."""
    data = data_of(source)
    about = {
        "Table": table,
        "Population": data.name or "not named",
        "Sex": data.sex or "not stated",
        "Data": f"{data.years[0]}-{data.years[-1]}",
        "Values": statistic,
    }
    if isinstance(source, Forecast):
        about["Values"] += f" of {source.rates.sizes['draw']:,} draws, from the {source.jump_off} rates"
        about["Model"] = repr(source.fit.model)
        about["Seeds"] = f"{source.fit.seed} for the fit, {source.seed} for the forecast"
        problems = source.fit.diagnostics.problems
        cautions = ["The fit did not converge.", *problems] if problems else []
        if cautions := cautions + [doubt.text for doubt in doubts(source)]:
            about["Warning"] = " ".join(cautions)
    return about | {"Method": method, "Made by": f"stackmort {__version__}"}


def write_table(table: pd.DataFrame, about: dict[str, str], path: PathLike) -> None:
    """Write what `probability_table` gave, in the format that the path's suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(table, path)
    elif suffix == ".xlsx":
        write_excel(table, path, sheet="q", about=about)
    else:
        raise InputError(f"Cannot tell the format of {path}. End its name with .csv or .xlsx.")


def _with_year(values: xr.DataArray) -> xr.DataArray:
    """A result from which one year was selected, as a table of one row."""
    return values.expand_dims("year", axis=-1)
