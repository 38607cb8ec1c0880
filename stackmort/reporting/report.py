"""The HTML report, and the folder of tables that a command leaves beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of, save_fit
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.evaluation import typeset
from stackmort.evaluation.results import Backtest
from stackmort.life_tables import summarise
from stackmort.life_tables.exports import probability_table, write_table
from stackmort.life_tables.spreadsheets import write_csv
from stackmort.reporting.backtest_page import Comparison, backtest_page
from stackmort.reporting.forecast_page import forecast_page
from stackmort.reporting.measures import Population, by_population, caveat_stated
from stackmort.reporting.members import weight_table
from stackmort.reporting.value_page import FILES, value_page, write_valuation
from stackmort.runtime import progress
from stackmort.runtime.files import PathLike, atomic_path, expand
from stackmort.runtime.parallel import map_cores
from stackmort.runtime.staging import staged
from stackmort.valuation.appraisal import Appraisal

Result = Forecast | Fit | PanelForecast | PanelFit | Backtest | Appraisal
FORECAST_FILES: tuple[str, ...] = (
    *("rates.csv", "weights.csv", "life_expectancy.csv", "death_probabilities.csv"),
    *("death_probabilities.xlsx", "fit.nc", "report.html"),
)
BACKTEST_FILES: tuple[str, ...] = (
    *("scores.csv", "summary.csv", "quantities.csv", "weights.csv", "confidence_set.csv", "horizons.csv"),
    *("age_scores.csv", "pit.csv", "summary.tex", "summary.md", "report.html"),
)
DIGITS = 6


@caveat_stated()
def write_report(source: Result, path: PathLike, *, baseline: str | None = None) -> Path:
    """Write the report of a forecast or a valuation, or the comparison of a backtest, and return its path.

    It is one HTML file that needs no network, prints well and reads on a phone.

    Parameters
    ----------
    source
        A forecast, of one population or a panel, a backtest's result, or what `appraise` gives. A fit is
        reported by its default forecast, of 10 years.
    path
        The file to write. It is replaced whole or not at all.
    baseline
        For a backtest, the model that the others are compared with. By default the first.
    """
    _write_page(*_prepared(source, baseline), path)
    return expand(path)


@caveat_stated()
def write_results(source: Result, folder: PathLike, *, baseline: str | None = None) -> list[Path]:
    """Write all the files of the command ``forecast``, ``backtest`` or ``value``, and return their paths.

    The arguments are as for `write_report`. If any file fails, the folder's earlier files stay as they were.
    """
    result, parts = _prepared(source, baseline)
    if isinstance(result, Appraisal):
        write_valuation(result, folder)
        return [expand(folder) / name for name in FILES]
    with staged(folder) as stage:
        if isinstance(result, Backtest):
            names = BACKTEST_FILES
            tables = vars(result) | {k: v.reset_index() for k, v in parts._asdict().items()}
            _write_text(typeset.latex(*parts[:2]), stage / "summary.tex")
            _write_text(typeset.markdown(*parts[:2]), stage / "summary.md")
        else:
            names, (tables, facts) = FORECAST_FILES, _forecast_tables(parts)
            write_table(tables["death_probabilities"], facts, stage / "death_probabilities.xlsx")
            save_fit(result.fit, options_of(result), stage / "fit.nc")
        for name in names:
            if name.endswith(".csv"):
                write_csv(tables[name[:-4]], stage / name, digits=DIGITS)
        _write_page(result, parts, stage / "report.html")
    return [expand(folder) / name for name in names]


def _prepared(source: Any, baseline: str | None) -> tuple[Any, Any]:
    """What is reported, and the part of the work that its page and its tables share."""
    if not isinstance(source, Result):
        raise InputError(
            f"Expected a forecast, a fit, a backtest or an appraisal, but this is {type(source).__name__}. "
            "Give, for example, model.fit(data).forecast(horizon=10)."
        )
    if isinstance(source, Backtest):
        return source, Comparison.of(source, baseline)
    if baseline is not None:
        raise InputError("Only a backtest has a baseline. Leave baseline out.")
    if isinstance(source, Appraisal):
        return source, None
    forecasts = by_population(source := source.forecast() if isinstance(source, Fit | PanelFit) else source)
    return source, dict(zip(forecasts, map_cores(Population, list(forecasts.values())), strict=True))


@progress.task("Writing the report")
def _write_page(source: Any, parts: Any, path: PathLike) -> None:
    page = backtest_page if isinstance(source, Backtest) else forecast_page
    _write_text(page(source, parts) if parts else value_page(source), path)


def _write_text(text: str, path: PathLike) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _forecast_tables(populations: Mapping[Key, Population]) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """The tables by the names of their files, and the distinct facts that describe the probabilities.

    A panel's have a first column ``sex``, after ``country`` if there are several.
    """
    each, facts = zip(*map_cores(_own_tables, list(populations.values())), strict=True)
    labels = ["country"] * (len(dict(populations.keys())) > 1) + ["sex"] * any(next(iter(populations)))
    tables = {
        name: pd.concat(
            [one[name] for one in each], keys=list(populations), names=["country", "sex"]
        ).reset_index(labels)
        for name in each[0]
    }
    return tables, {
        heading: "; ".join(texts.dropna().unique()) for heading, texts in pd.DataFrame(facts).items()
    }


def _own_tables(one: Population) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    probabilities, facts = probability_table(one.forecast, mean=one.mean_probability)
    expectancies = [
        summarise(course.draws.expand_dims("age")).assign(measure=measure.label, population=one.label)
        for measure, course in sorted(one.courses.items())
    ]
    tables = {
        "rates": one.forecast.to_dataframe(),
        "weights": weight_table(one.fit).reset_index(),
        "life_expectancy": pd.concat(expectancies),
        "death_probabilities": probabilities,
    }
    return tables, facts
