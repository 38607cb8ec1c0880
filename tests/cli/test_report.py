import subprocess
import sys

import numpy as np
import pytest

import stackmort as sm
from stackmort.cli.main import main
from tests.reporting.pages import old_ages, text_of
from tests.valuation.toys import Trend


@pytest.fixture
def saved(tmp_path):
    with pytest.warns(sm.ConvergenceWarning):
        Trend(problem="It wandered.").fit(old_ages(), seed=3).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_the_report_of_a_saved_fit_lands_beside_it_with_the_options_given(saved, capsys):
    options = ["--horizon", "3", "--draws", "50", "--seed", "7", "--jump-off", "observed"]
    assert main(["report", str(saved), *options]) == 0
    printed = capsys.readouterr()
    assert printed.out == f"{saved.with_name('report.html')}\n"
    assert "It wandered." in printed.err
    forecast = sm.load(saved).forecast(3, draws=50, seed=7, jump_off="observed")
    low, median, high = np.quantile(sm.life_expectancy(forecast)[:, -1], [0.025, 0.5, 0.975])
    assert f"{median:.2f} {low:.2f}\N{EN DASH}{high:.2f}" in text_of(saved.with_name("report.html"))


def test_the_report_is_of_the_forecast_that_wrote_the_fit_unless_told_otherwise(tmp_path, monkeypatch):
    reported = []
    monkeypatch.setattr("stackmort.reporting.report._write_page", lambda *given: given[-1].touch())
    monkeypatch.setattr("stackmort.reporting.report.write_report", lambda source, _: reported.append(source))
    fit = Trend().fit(old_ages(), seed=3)
    sm.write_results(fit.forecast(3, draws=20, seed=7, jump_off="observed"), tmp_path)
    assert main(["report", str(tmp_path)]) == main(["report", str(tmp_path), "--horizon", "5"]) == 0
    for forecast, horizon in zip(reported, (3, 5), strict=True):
        assert forecast.rates.equals(fit.forecast(horizon, draws=20, seed=7, jump_off="observed").rates)


def test_a_new_process_can_report_on_a_fit_of_the_packages_own_models(tmp_path):
    sm.RandomWalk().fit(old_ages(), seed=1).save(tmp_path / "fit.nc")
    subprocess.run([sys.executable, "-m", "stackmort", "report", tmp_path, "--draws", "20"], check=True)
    assert "comes from one model, RandomWalk" in text_of(tmp_path / "report.html")


@pytest.mark.parametrize(("out", "expected"), [("a/b.html", "a/b.html"), ("run-1.5", "run-1.5/report.html")])
def test_out_is_a_page_or_a_folder(saved, tmp_path, monkeypatch, capsys, out, expected):
    monkeypatch.setattr("stackmort.reporting.report.write_report", lambda _, path: path)
    assert main(["report", str(tmp_path), "--draws", "5", "--out", str(tmp_path / out)]) == 0
    assert capsys.readouterr().out == f"{tmp_path / expected}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.nc"], "There is no file absent.nc"),
        (["notes.txt"], "not a fit saved by stackmort"),
        (["fit.nc", "--out", "fit.nc"], "ends in .html"),
        (["fit.nc", "--out", "report.pdf"], "ends in .html"),
        (["fit.nc", "--horizon", "0"], "horizon must be"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(
    saved, tmp_path, monkeypatch, capsys, arguments, message
):
    (tmp_path / "notes.txt").write_text("hello")
    monkeypatch.chdir(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["report", *arguments]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert printed.out == ""
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
