import numpy as np
import pandas as pd

import stackmort as sm
from stackmort.cli.main import main
from tests.reporting.pages import text_of

BOTH = ["--example", "denmark", "--sex", "both", "--ages", "65-90", "--draws", "100", "--horizon", "3"]


def test_one_run_gives_tables_by_sex_one_fit_and_one_report(tmp_path, capsys):
    assert main(["forecast", *BOTH, "--models", "randomwalk", "--out", str(tmp_path)]) == 0
    futures = sm.load(tmp_path / "fit.nc").forecast(3, draws=100)
    men, women = futures.values()
    gap = np.median((sm.life_expectancy(women) - sm.life_expectancy(men))[:, -1])
    printed = capsys.readouterr()
    assert f"{gap:.2f} in 2015" in printed.out.partition("Women less men")[2]

    tables = {path.stem: pd.read_csv(path, index_col=0) for path in tmp_path.glob("*.csv")}
    tables["workbook"] = pd.read_excel(tmp_path / "death_probabilities.xlsx", index_col=0, engine="openpyxl")
    assert {(table.index.name, *table.index.unique()) for table in tables.values()} == {
        ("sex", "male", "female")
    }
    for (_, sex), forecast in futures.items():
        assert forecast.fit.data.deaths.equals(
            sm.load_example("denmark", sex=sex).sel(age=slice(65, 90), year=slice(1983, 2012)).deaths
        )
        np.testing.assert_allclose(tables["rates"].loc[sex], forecast.to_dataframe(), rtol=5e-6)
        for name in ("death_probabilities", "workbook"):
            expected = sm.death_probability(forecast).mean("draw")
            np.testing.assert_allclose(tables[name].loc[sex].iloc[:, 1:], expected, rtol=5e-6)

    assert f"The gap between them is {gap:.1f} years" in text_of(tmp_path / "report.html")
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "again.html")]) == 0
    assert (tmp_path / "again.html").read_bytes() == (tmp_path / "report.html").read_bytes()


def test_a_backtest_of_both_scores_their_gap_and_total(tmp_path, capsys):
    options = ["--models", "randomwalk", "--origins", "2000,2005", "--workers", "1", "--out", str(tmp_path)]
    assert main(["backtest", *BOTH, *options]) == 0
    assert set(pd.read_csv(tmp_path / "scores.csv")["sex"]) == {"male", "female"}
    scored = pd.read_csv(tmp_path / "quantities.csv").query("quantity == 'sex_gap' and horizon == 3")
    rms = np.sqrt(np.mean(scored["z"] ** 2))
    assert f"{scored['cover95'].mean():.2f} ({rms:.2f})" in capsys.readouterr().out
    text = text_of(tmp_path / "report.html").partition("Men's deaths over women's")[2]
    assert f"{scored['cover95'].mean():.0%} {rms:.2f}" in text[:160]
