import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import stackmort as sm
from stackmort.cli import summary
from stackmort.reporting import report
from stackmort.runtime.staging import staged
from tests.reporting.pages import HOSTILE, old_ages
from tests.synthetic import population
from tests.valuation.toys import Trend


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of the time, and is tested elsewhere."""
    monkeypatch.setattr(report, "_write_page", lambda *given: given[-1].write_text("report"))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_files_hold_the_forecasts_numbers_and_nothing_else_is_left(forecast, tmp_path, no_report):
    written = sm.write_results(forecast, tmp_path / "new" / "out")
    assert sorted(written) == sorted(path for path in tmp_path.rglob("*") if path.is_file())
    folder = written[0].parent
    weights = pd.read_csv(folder / "weights.csv")
    assert weights.columns[:3].tolist() == ["model", "weight", "pseudo-bma"]
    assert weights["model"].tolist() == [HOSTILE, "'=1+1", "$a_$"]
    np.testing.assert_allclose(weights["weight"], forecast.fit.weights, rtol=5e-6)
    table = pd.read_csv(folder / "life_expectancy.csv").set_index(["age", "year"])
    for age in (64, 65, 80):
        np.testing.assert_allclose(
            table.loc[age, "q975"], sm.life_expectancy(forecast, age).quantile(0.975, "draw"), rtol=5e-6
        )
    assert sm.load(folder / "fit.nc").forecast(5, draws=600).rates.equals(forecast.rates)


def test_a_population_named_like_a_formula_is_text_in_every_file(study, tmp_path, no_report):
    forecast = Trend().fit(old_ages(name="=1+1"), seed=1).forecast(2, draws=20)
    sm.write_results(forecast, tmp_path / "forecast")
    sm.write_results(study, tmp_path / "backtest", baseline="bad")
    cells = {
        cell for path in tmp_path.glob("*/*.csv") for cell in pd.read_csv(path, dtype=str).to_numpy().flat
    }
    assert {cell for cell in cells if "=" in str(cell)} == {"'=1+1"}
    about = openpyxl.load_workbook(tmp_path / "forecast" / "death_probabilities.xlsx")["About"]
    assert (about["B2"].value, about["B2"].data_type) == ("=1+1", "s")


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_run_that_stops_at_its_last_file_leaves_the_earlier_outputs(forecast, tmp_path, monkeypatch, error):
    (tmp_path / "out").mkdir()
    for name in report.FORECAST_FILES:
        (tmp_path / "out" / name).write_text("earlier")
    before = contents(tmp_path)

    def stop(*_):
        raise error

    monkeypatch.setattr(report, "_write_page", stop)
    with pytest.raises((KeyboardInterrupt, sm.InputError)):
        sm.write_results(forecast, tmp_path / "out")
    assert contents(tmp_path) == before


def test_a_file_that_cannot_be_replaced_brings_back_those_already_moved(tmp_path, monkeypatch):
    folder = tmp_path / "out"
    folder.mkdir()
    for name in ("a", "c", "mine"):
        (folder / name).write_text("earlier")
    before, move = contents(tmp_path), Path.replace

    def write():
        with staged(folder) as stage:
            for name in "abc":
                (stage / name).write_text("later")

    def locked(source, target):
        if target == folder / "c":
            raise PermissionError(13, "Permission denied")
        return move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        with pytest.raises(sm.InputError, match="may have one open") as refusal:
            write()
    (aside,) = folder.glob("new-*")
    assert str(aside) in str(refusal.value)
    assert contents(aside) == {Path(name): b"later" for name in "abc"}
    shutil.rmtree(aside)
    assert contents(tmp_path) == before
    write()
    assert {path.name: text for path, text in contents(tmp_path).items()} == {
        **dict.fromkeys("abc", b"later"),
        "mine": b"earlier",
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("ages", "until", "label", "notice"),
    [
        (range(60, 91), None, "Life expectancy at 65", "closed with a Kannisto curve"),
        (range(60, 81), None, "Life expectancy at 65", "are rough"),
        (range(60, 72), 72, "Years lived from 65 to 72", "are not given"),
    ],
)
def test_what_is_printed_says_what_the_ages_allow(capsys, tmp_path, no_report, ages, until, label, notice):
    forecast = Trend().fit(population(ages=ages), seed=1).forecast(2, draws=21)
    sm.write_results(forecast, tmp_path)
    summary.print_forecast(forecast)
    printed = capsys.readouterr()
    row = pd.read_csv(tmp_path / "life_expectancy.csv").set_index(["measure", "year"]).loc[label, 2011]
    line = next(line for line in printed.out.splitlines() if line.startswith(label))
    assert line.split()[-6:] == f"{row['q500']:.2f} in 2011 {row['q025']:.2f} to {row['q975']:.2f}".split()
    assert row["q500"] < (until or 90) - 65
    assert notice in printed.err
