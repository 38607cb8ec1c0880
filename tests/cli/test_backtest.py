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
    assert "LeeCarterSVD" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--origins"),
        (["--origins", "2030"], "An origin is the last year to fit"),
        (["--origins", "2000", "--baseline", "lc"], "--baseline must be one of"),
        (["--origins", "2000", "--window", "all"], "'expanding'"),
        (["--origins", "2000", "--countries", "SWE"], "folder of HMD files"),
        (["--origins", "1975"], "No forecast could be made"),
    ],
)
def test_bad_input_exits_2_with_its_remedy(options, message, tmp_path, capsys):
    assert main(["backtest", "--example", "denmark", *CHEAP, "--out", str(tmp_path), *options]) == 2
    assert message in capsys.readouterr().err
