"""What ``stackmort backtest`` writes and prints."""

from pathlib import Path

import pandas as pd

from stackmort.cli.outputs import DIGITS
from stackmort.cli.terminal import notice, print_table
from stackmort.evaluation import typeset
from stackmort.evaluation.results import Backtest, best_models, calibration, summarise
from stackmort.life_tables.spreadsheets import write_csv
from stackmort.reporting.report import write_report
from stackmort.runtime.files import PathLike
from stackmort.runtime.staging import staged

_TABLES = ("scores", "summary", "quantities", "weights", "confidence_set", "horizons", "age_scores", "pit")
FILES = (*(f"{name}.csv" for name in _TABLES), "summary.tex", "summary.md", "report.html")
_QUANTITIES = {
    "life_expectancy": "life expectancy",
    "annuity": "annuity",
    "sex_gap": "sex gap",
    "total_deaths": "sexes' total",
}


def write_backtest(result: Backtest, baseline: str, folder: PathLike) -> list[Path]:
    """Write a backtest's files and return their paths. If that fails, earlier files stay as they were."""
    summary, confidence_set = summarise(result, baseline), best_models(result)
    derived = {
        "summary": summary,
        "confidence_set": confidence_set,
        "horizons": summarise(result, baseline, by="horizon"),
    }
    with staged(folder) as stage:
        for name in _TABLES:
            table = derived[name].reset_index() if name in derived else getattr(result, name)
            write_csv(table, stage / f"{name}.csv", digits=DIGITS)
        for name, typesetter in (("summary.tex", typeset.latex), ("summary.md", typeset.markdown)):
            text = typesetter(summary, confidence_set)
            (stage / name).write_text(text, encoding="utf-8", errors="replace", newline="\n")
        write_report(result, stage / "report.html", baseline=baseline)
    return [Path(folder) / name for name in FILES]


def print_backtest(result: Backtest, baseline: str) -> None:
    """Each model's skill on single cells, and how well its intervals held what users take away."""
    summary, confidence_set = summarise(result, baseline), best_models(result)
    title = f"CRPS against {baseline}, with a 95% interval over {summary.attrs['resample']}s"
    table = summary.rename(columns={"crps_ratio_low": "low", "crps_ratio_high": "high"})
    table["p_value"] = table["p_value"].dropna().map(typeset.p_value)
    formats = {
        "cases": "d",
        "wins": "d",
        **dict.fromkeys(("crps_ratio", "low", "high"), ".3f"),
        "p_value": "",
    }
    formats |= dict.fromkeys(("log_score", "cover80", "cover95"), ".3f") | {"unconverged": "d", "failed": "d"}
    print_table(title, table, formats)
    if confidence_set["p_value"].count() > 1:
        included = ", ".join(confidence_set.index[confidence_set["included"]])
        print(f"Could be the best ({confidence_set.attrs['level']:.0%} model confidence set): {included}\n")

    scores = calibration(result)
    cells = {
        heading: scores[quantity].apply("{0.cover95:.2f} ({0.rms_z:.2f})".format, axis=1)
        for quantity, heading in _QUANTITIES.items()
        if quantity in scores
    }
    if cells:
        title = "In the last tested year, the share inside the 95% interval (and rms z, which should be 1)"
        print_table(title, pd.DataFrame(cells).reindex(summary.index), dict.fromkeys(cells, ""))
    for note in dict.fromkeys(summary.attrs["notes"] + confidence_set.attrs["notes"]):
        notice(note)
