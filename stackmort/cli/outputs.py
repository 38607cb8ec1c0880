"""The files and figures that ``stackmort forecast`` and ``stackmort backtest`` leave behind."""

import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stackmort.actuarial.exports import probability_table, write_table
from stackmort.actuarial.schedule import Schedule
from stackmort.actuarial.spreadsheets import write_csv
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.cli.terminal import notice, print_table
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.errors import InputError
from stackmort.evaluation.results import Backtest
from stackmort.files import PathLike
from stackmort.reporting.measures import (
    caveat,
    caveat_stated,
    last_observed,
    life_expectancy_table,
    measures,
    only_years,
)
from stackmort.reporting.report import write_report
from stackmort.reporting.saved import options_of, save_fit
from stackmort.reporting.staging import SetAsideError, staged

FILES = (
    "rates.csv",
    "weights.csv",
    "life_expectancy.csv",
    "death_probabilities.csv",
    "death_probabilities.xlsx",
    "fit.nc",
    "report.html",
)
BACKTEST_FILES = ("scores.csv", "summary.csv", "weights.csv", "report.html")
DIGITS = 6


@contextmanager
def rescuing(fit: Fit, options: Mapping[str, Any], folder: Path) -> Iterator[None]:
    """If the block fails, save the fit where it can be saved, and say where that is."""
    try:
        yield
    except SetAsideError:
        raise
    except Exception:
        name = f"fit-{uuid.uuid4().hex[:8]}.nc"
        for place in (lambda: folder, tempfile.gettempdir, Path.home):
            with suppress(InputError, OSError):
                save_fit(fit, options, path := Path(place(), name))
                notice(f"The fit is kept in {path}. `stackmort report` and `stackmort.load` open it.")
                break
        raise


def write_outputs(forecast: Forecast, folder: PathLike) -> list[Path]:
    """Write the forecast's files and return their paths. If that fails, the folder stays as it was."""
    with staged(folder) as stage:
        write_csv(forecast.to_dataframe(), stage / "rates.csv", digits=DIGITS)
        write_csv(_weights(forecast.fit), stage / "weights.csv", digits=DIGITS)
        write_csv(life_expectancy_table(forecast), stage / "life_expectancy.csv", digits=DIGITS)
        with caveat_stated():
            table, about = probability_table(forecast)
        for suffix in ("csv", "xlsx"):
            write_table(table, about, stage / f"death_probabilities.{suffix}")
        save_fit(forecast.fit, options_of(forecast), stage / "fit.nc")
        write_report(forecast, stage / "report.html")
    return [Path(folder) / name for name in FILES]


def write_backtest(result: Backtest, baseline: str, folder: PathLike) -> list[Path]:
    """Write a backtest's files and return their paths. If that fails, the folder stays as it was."""
    tables = {
        "scores.csv": result.scores,
        "summary.csv": result.summary(baseline).reset_index(),
        "weights.csv": result.weights,
    }
    with staged(folder) as stage:
        for name, table in tables.items():
            write_csv(table, stage / name, digits=DIGITS)
        write_report(result, stage / "report.html", baseline=baseline)
    return [Path(folder) / name for name in (*tables, "report.html")]


def print_life_expectancy(forecast: Forecast) -> None:
    """Print life expectancy as last observed and at the end of the forecast, and say how it was closed."""
    data, year = forecast.fit.data, int(forecast.rates["year"][-1])
    rows = {}
    for measure in measures(data):
        observed = last_observed(measure.of(data))
        low, median, high = np.quantile(measure.of(only_years(forecast, [year])), [0.025, 0.5, 0.975])
        rows[measure.label] = {
            "observed": f"{observed[1]:.2f} in {observed[0]}" if observed else None,
            "forecast": f"{median:.2f} in {year}",
            "95% interval": f"{low:.2f} to {high:.2f}",
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    print_table(
        "Period life expectancy in years; the forecast is the median", table, dict.fromkeys(table, "")
    )
    for sentence in filter(None, [Schedule.of(data).closure(measures(data)[0].until), caveat(data)]):
        notice(sentence)


def _weights(fit: Fit) -> pd.DataFrame:
    if not isinstance(fit, EnsembleFit):
        return pd.DataFrame({"model": [fit.model.name], "weight": [1.0]})
    weights = fit.all_weights.drop(columns=fit.model.weighting)
    weights.insert(0, "weight", fit.weights)
    return weights.reset_index()
