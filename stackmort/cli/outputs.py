"""The files that ``stackmort forecast`` leaves behind."""

import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from stackmort.cli.terminal import notice
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of, save_fit
from stackmort.errors import InputError
from stackmort.life_tables.exports import probability_table, write_table
from stackmort.life_tables.spreadsheets import write_csv
from stackmort.reporting.measures import caveat_stated, life_expectancy_table
from stackmort.reporting.members import ensemble_of
from stackmort.reporting.report import write_report
from stackmort.runtime.files import PathLike
from stackmort.runtime.parallel import map_cores
from stackmort.runtime.staging import SetAsideError, staged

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
    populations = [forecast] if isinstance(forecast, Forecast) else list(forecast.values())
    with staged(folder) as stage:
        # Threads share the filters of warnings, so they are set, and put back, once for them all.
        with caveat_stated():
            tables, facts = zip(*map_cores(_tables, populations), strict=True)
        joined = {name: _joined(forecast, [one[name] for one in tables]) for name in tables[0]}
        for name, table in joined.items():
            write_csv(table, stage / f"{name}.csv", digits=DIGITS)
        write_table(joined["death_probabilities"], _merged(facts), stage / "death_probabilities.xlsx")
        save_fit(forecast.fit, options_of(forecast), stage / "fit.nc")
        write_report(forecast, stage / "report.html")
    return [Path(folder) / name for name in FILES]


def _tables(forecast: Forecast) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """One population's tables by the names of their files, and the facts that describe its probabilities."""
    probabilities, facts = probability_table(forecast)
    tables = {
        "rates": forecast.to_dataframe(),
        "weights": _weights(forecast),
        "life_expectancy": life_expectancy_table(forecast),
        "death_probabilities": probabilities,
    }
    return tables, facts


def _joined(source: Forecast | PanelForecast, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """A population's table, or those of both sexes under a first column ``sex``."""
    if isinstance(source, Forecast):
        return tables[0]
    both = pd.concat(tables, keys=[sex for _, sex in source], names=["sex"])
    return both.reset_index(0).reset_index(drop=True)


def _merged(facts: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """The facts of all the populations, with each distinct one given once."""
    headings = dict.fromkeys(heading for one in facts for heading in one)
    return {key: "; ".join(dict.fromkeys(one[key] for one in facts if key in one)) for key in headings}


def _weights(forecast: Forecast) -> pd.DataFrame:
    if (fit := ensemble_of(forecast.fit)) is None:
        return pd.DataFrame({"model": [forecast.fit.model.name], "weight": [1.0]})
    weights = fit.all_weights.drop(columns=fit.weighting)
    weights.insert(0, "weight", fit.weights)
    return weights.reset_index()
