import pandas as pd
import pytest

from stackmort.cli.main import main

CHEAP = ["--models", "randomwalk,leecartersvd", "--ages", "60-70", "--draws", "200", "--workers", "1"]


def test_a_folder_of_countries_gives_tables_and_a_report(shared, tmp_path, capsys):
    options = ["--countries", "CZE,USA", "--sex", "male", "--origins", "2000,2005", "--horizon", "4"]
    options += ["--weighting", "stacking,equal", "--baseline", "equal", "--out", str(tmp_path)]
    assert main(["backtest", str(shared / "data/hmd"), *CHEAP, *options]) == 0
    assert "CRPS against equal" in capsys.readouterr().out
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert scores.groupby(["population", "origin", "model"]).size().tolist() == [4] * 16
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="model")
    assert summary.index.tolist() == ["RandomWalk", "LeeCarterSVD", "stacking", "equal"]
    assert summary.loc["equal", "crps_ratio"] == 1
    for name in ("report.html", "summary.tex", "summary.md"):
        assert "LeeCarterSVD" in (tmp_path / name).read_text(encoding="utf-8")


def test_with_origins_enough_the_command_tests_each_lead(tmp_path, capsys):
    command = ["backtest", "--example", "denmark", "--sex", "male", *CHEAP, "--weighting", "none"]
    command += ["--horizon", "2", "--out", str(tmp_path), "--origins"]
    assert main([*command, "2000"]) == 0
    assert "too few cases" in capsys.readouterr().err
    assert main([*command, "2000,2004,2008"]) == 0
    printed, tables = capsys.readouterr(), {path.stem: pd.read_csv(path) for path in tmp_path.glob("*.csv")}
    p_value = tables["summary"]["p_value"][1]
    assert tables["confidence_set"]["p_value"].min() == pytest.approx(p_value)
    assert f" {p_value:.3f} " in printed.out
    assert "too few cases" not in printed.err
    assert f"<td>{p_value:.3f}</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert tables["horizons"]["horizon"].tolist() == [1, 2, 1, 2]
    assert set(tables["age_scores"]["age"]) == set(range(60, 71))
    assert tables["pit"]["cells"].sum() == tables["scores"]["cells"].sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--origins"),
        (["--origins", "2030"], "An origin is the last year to fit"),
        (["--origins", "2000", "--baseline", "lc"], "--baseline must be one of"),
        (["--origins", "2000", "--window", "all"], "'expanding'"),
        (["--origins", "2000", "--countries", "SWE"], "folder of HMD files"),
        (["--origins", "1975"], "of this backtest could be made"),
    ],
)
def test_bad_input_exits_2_with_its_remedy(options, message, tmp_path, capsys):
    assert main(["backtest", "--example", "denmark", *CHEAP, "--out", str(tmp_path), *options]) == 2
    assert message in capsys.readouterr().err
