"""What Windows and its programs do, simulated."""

import io
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.font_manager  # noqa: F401  (makes its folders in the real home folder, not in a test's)
import pytest

import stackmort as sm
from stackmort.cli import outputs
from stackmort.cli.main import main
from stackmort.reporting.report import FORECAST_FILES
from tests.reporting.pages import old_ages
from tests.valuation.toys import Trend

QUICK = ["--example", "denmark", "--ages", "80-90", "--models", "randomwalk", "--draws", "20"]
DENIED = PermissionError(13, "Permission denied")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """A home folder apart from the current one, and reports that take no time."""
    for name in ("home", "current"):
        (tmp_path / name).mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "current")
    for kind in ("forecast", "backtest"):
        monkeypatch.setattr(f"stackmort.reporting.{kind}_page.{kind}_page", lambda *_: "report")
    return tmp_path / "home"


def refuse(monkeypatch, function, condition):
    """Make a function of `os` fail for some paths, while `os.access` goes on saying yes."""
    real = getattr(os, function)

    def guarded(*arguments, **options):
        if any(isinstance(path, str | Path) and condition(Path(path)) for path in arguments):
            raise DENIED
        return real(*arguments, **options)

    monkeypatch.setattr(os, function, guarded)


def test_a_tilde_is_the_home_folder_in_every_command(home):
    assert main(["forecast", *QUICK, "--out", "~/out"]) == 0
    assert main(["report", "~/out/fit.nc", "--out", "~/again.html"]) == 0
    study = ["--origins", "2005", "--workers", "1", "--out", "~/study", "--cache", "~/cache"]
    assert main(["backtest", *QUICK, *study]) == 0
    assert sorted(path.name for path in home.iterdir()) == ["again.html", "cache", "out", "study"]
    assert not any(Path.cwd().iterdir())


def test_a_tilde_is_the_home_folder_in_python(home):
    fit = Trend().fit(old_ages(), seed=1)
    fit.save("~/fit.nc")
    assert sm.write_report(fit, "~/report.html") == home / "report.html"
    sm.write_report(fit, "~$odd.html")
    assert sorted(path.name for path in home.iterdir()) == ["fit.nc", "report.html"]
    assert [path.name for path in Path.cwd().iterdir()] == ["~$odd.html"]


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
def test_output_redirected_in_cp1252_keeps_the_letters_that_it_can(monkeypatch, errors):
    Trend().fit(old_ages(), seed=1).save("fit.nc")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", errors))
    assert main(["report", "fit.nc", "--draws", "5", "--out", "Łódź.html"]) == 0
    assert sys.stdout.buffer.getvalue().decode("cp1252").strip() == r"\u0141ód\u017a.html"


@pytest.mark.parametrize("command", [["forecast"], ["backtest", "--origins", "2005", "--workers", "1"]])
def test_a_folder_that_only_seems_writable_is_refused_before_fitting(command, home, monkeypatch, capsys):
    refuse(monkeypatch, "mkdir", lambda path: home in path.parents)
    assert main([*command, *QUICK, "--out", str(home / "out")]) == 2
    assert capsys.readouterr().err.startswith(f"Error: Cannot write in {home / 'out'}: permission denied")


def test_nothing_is_made_in_the_parent_of_the_folder(home, monkeypatch):
    refuse(monkeypatch, "mkdir", lambda path: path.parent == home.parent)
    assert main(["forecast", *QUICK, "--out", str(home)]) == 0
    assert sorted(path.name for path in home.iterdir()) == sorted(FORECAST_FILES)


def test_a_workbook_that_is_open_in_excel_is_named_before_fitting(home, monkeypatch, capsys):
    (workbook := home / "death_probabilities.xlsx").write_text("earlier")
    refuse(monkeypatch, "replace", lambda path: path == workbook)
    assert main(["forecast", *QUICK, "--out", str(home)]) == 2
    assert capsys.readouterr().err.startswith(f"Error: Cannot replace {workbook}")


def after_the_fit(monkeypatch, event):
    fit = sm.Ensemble.fit
    monkeypatch.setattr(sm.Ensemble, "fit", lambda *given, **more: (fit(*given, **more), event())[0])


def test_a_workbook_opened_during_the_fit_loses_neither_run(home, monkeypatch, capsys):
    for name in FORECAST_FILES:
        (home / name).write_text("earlier")
    workbook = home / "death_probabilities.xlsx"
    after_the_fit(monkeypatch, lambda: refuse(monkeypatch, "replace", lambda path: path == workbook))
    assert main(["forecast", *QUICK, "--out", str(home)]) == 2
    assert {(home / name).read_text() for name in FORECAST_FILES} == {"earlier"}
    (aside,) = (path for path in home.iterdir() if path.name not in FORECAST_FILES)
    assert f"this run's files are in {aside}" in capsys.readouterr().err
    assert sorted(path.name for path in aside.iterdir()) == sorted(FORECAST_FILES)
    assert sm.load(aside / "fit.nc").weights.index.tolist() == ["RandomWalk"]


@pytest.mark.parametrize("room", [100, 3000, 12_000], ids=["csv", "xlsx", "netcdf"])
def test_a_disk_that_fills_up_is_named_and_the_fit_is_kept_elsewhere(home, monkeypatch, capsys, room):
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def other_disk():
        if sys._getframe(1).f_globals is vars(outputs):
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        return str(Path.cwd())

    # The system then refuses to make any file larger than this, as it does when the disk is full.
    after_the_fit(monkeypatch, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1])))
    monkeypatch.setattr(tempfile, "gettempdir", other_disk)
    try:
        assert main(["forecast", *QUICK, "--horizon", "1", "--out", str(home)]) == 2
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    (kept,), message = Path.cwd().glob("*.nc"), capsys.readouterr().err
    assert f"The fit is kept in {kept}" in message
    assert f"Error: Cannot write in {home}: file too large. Free some space" in message
    assert sm.load(kept).weights.index.tolist() == ["RandomWalk"]
    assert not any(home.iterdir())


def test_a_second_run_for_the_same_folder_is_refused_while_the_first_goes_on(home, monkeypatch, capsys):
    command, codes = ["forecast", *QUICK, "--out", str(home / "out")], []
    with monkeypatch.context() as patch:
        after_the_fit(patch, lambda: (patch.undo(), codes.append(main([*command, "--seed", "2"]))))
        assert (main([*command, "--seed", "1"]), codes) == (0, [2])
    assert "Error: Another run of stackmort is writing" in capsys.readouterr().err
    assert sorted(path.name for path in (home / "out").iterdir()) == sorted(FORECAST_FILES)
    assert sm.load(home / "out" / "fit.nc").seed == 1
    assert main([*command, "--seed", "2"]) == 0


def test_a_drive_that_goes_away_during_the_fit_leaves_the_fit_elsewhere(home, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    for function in ("mkdir", "replace"):
        after_the_fit(monkeypatch, partial(refuse, monkeypatch, function, lambda path: home in path.parents))
    assert main(["forecast", *QUICK, "--out", str(home / "out")]) == 2
    (kept,) = Path.cwd().iterdir()
    assert f"The fit is kept in {kept}" in capsys.readouterr().err
    assert main(["report", str(kept)]) == 0
