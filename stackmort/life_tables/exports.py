"""Results as tables for other programs."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from stackmort.core.forecast import QUANTILES, Forecast, summarise_draws
from stackmort.core.plausibility import doubts
from stackmort.errors import InputError, require_number
from stackmort.life_tables.functions import HEADINGS, death_probability, period_summary
from stackmort.life_tables.lives import Source, data_of
from stackmort.life_tables.spreadsheets import write_table
from stackmort.runtime.files import PathLike
from stackmort.version import __version__


def summarise(values: xr.DataArray | xr.Dataset, *, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
    """A tidy table of a result such as `life_expectancy`'s, with a row for each year (and age).

    A forecast's draws become the columns ``mean``, ``q025`` (the 2.5% quantile), and so on. Values from
    data have no draws, and become one column with the result's name. A whole `life_table` gets the headings
    ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``, each with its mean over any draws.
    """
    if not isinstance(values, xr.DataArray | xr.Dataset):
        raise InputError(
            f"Expected a result such as life_expectancy(forecast), but got {type(values).__name__}."
        )
    if "year" in values.coords and "year" not in values.dims:
        values = values.expand_dims("year")
    values = values.transpose("draw", "year", ..., missing_dims="ignore")
    if isinstance(values, xr.Dataset):
        values = values.mean(values.sizes.keys() & {"draw"}, skipna=False)
        values = values.rename({name: HEADINGS.get(str(name), name) for name in values})
    elif "draw" in values.dims:
        return summarise_draws(values, quantiles)
    else:
        values = values.to_dataset(name=values.name or "value")
    order = sorted(values.dims, key=lambda dim: dim != "year")
    return values.reset_coords(drop=True).to_dataframe(order).reset_index()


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


def probability_table(
    source: Source, quantile: float | None = None, *, mean: xr.DataArray | None = None
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of q with ``age`` as its first column, and the facts that describe it.

    `mean` saves the work, for a caller that has it from `period_summary`.
    """
    if quantile is None:
        values = period_summary(source)[1] if mean is None else mean
        statistic = "Mean" if isinstance(source, Forecast) else "Observed"
    else:
        require_number("quantile", quantile)
        if not (isinstance(source, Forecast) and 0 < quantile < 1):
            raise InputError(f"quantile is {quantile}. It needs a forecast, and must lie between 0 and 1.")
        values = death_probability(source).quantile(quantile, "draw", skipna=False, keep_attrs=True)
        statistic = f"{quantile:g} quantile"
    what = "q, the probability of dying within a year, by age (rows) and calendar year (columns)"
    table = values.to_pandas().reset_index()  # type: ignore[call-arg]
    return table, describe(source, what, statistic, values.attrs["method"])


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
