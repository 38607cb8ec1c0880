"""The files that ``stackmort forecast`` leaves behind."""

import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from stackmort.actuarial.exports import probability_table, write_table
from stackmort.actuarial.spreadsheets import write_csv
from stackmort.cli.terminal import notice
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of, save_fit
from stackmort.errors import InputError
from stackmort.files import PathLike
from stackmort.reporting.measures import caveat_stated, life_expectancy_table
from stackmort.reporting.members import ensemble_of
from stackmort.reporting.report import write_report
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
DIGITS = 6


@contextmanager
def rescuing(fit: Fit | PanelFit, options: Mapping[str, Any], folder: Path) -> Iterator[None]:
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


def write_outputs(forecast: Forecast | PanelForecast, folder: PathLike) -> list[Path]:
    """Write the files of one population, or of two sexes. If that fails, earlier files stay as they were."""
    with staged(folder) as stage:
        for name, table in (
            ("rates", Forecast.to_dataframe),
            ("weights", _weights),
            ("life_expectancy", life_expectancy_table),
        ):
            write_csv(_by_sex(forecast, table), stage / f"{name}.csv", digits=DIGITS)
        probabilities, about = _probabilities(forecast)
        write_csv(probabilities, stage / "death_probabilities.csv", digits=DIGITS)
        write_table(probabilities, about, stage / "death_probabilities.xlsx")
        save_fit(forecast.fit, options_of(forecast), stage / "fit.nc")
        write_report(forecast, stage / "report.html")
    return [Path(folder) / name for name in FILES]


def _by_sex(source: Forecast | PanelForecast, table: Callable[[Forecast], pd.DataFrame]) -> pd.DataFrame:
    """A population's table, or those of both sexes under a first column ``sex``."""
    if isinstance(source, Forecast):
        return table(source)
    tables = {sex: table(forecast) for (_, sex), forecast in source.items()}
    return pd.concat(tables, names=["sex"]).reset_index(0).reset_index(drop=True)


def _probabilities(source: Forecast | PanelForecast) -> tuple[pd.DataFrame, dict[str, str]]:
    facts: dict[str, list[str]] = {}

    def table(forecast: Forecast) -> pd.DataFrame:
        with caveat_stated():
            probabilities, about = probability_table(forecast)
        for heading, fact in about.items():
            facts.setdefault(heading, []).append(fact)
        return probabilities

    return _by_sex(source, table), {heading: "; ".join(dict.fromkeys(facts[heading])) for heading in facts}


def _weights(forecast: Forecast) -> pd.DataFrame:
    if (fit := ensemble_of(forecast.fit)) is None:
        return pd.DataFrame({"model": [forecast.fit.model.name], "weight": [1.0]})
    weights = fit.all_weights.drop(columns=fit.weighting)
    weights.insert(0, "weight", fit.weights)
    return weights.reset_index()
