import pandas as pd

import stackmort as sm
from stackmort.cli.main import main
from tests.compatibility import surface
from tests.synthetic import population
from tests.toys import Trend

QUANTILES = "mean q025 q100 q250 q500 q750 q900 q975"
SCORES = "log_score crps cover80 cover95 mae_deaths mae_log_rate"
# In release 0.1 this method took any arguments in order to refuse them all, so no program relies on these.
REFUSALS = ["PanelFit.forecast(_) at variadic positional", "PanelFit.forecast(__) at variadic keyword"]
# With no argument this resampled stacking whatever the fit's rule was, which was a wrong result.
CORRECTED = ["EnsembleFit.resampled_weights(weighting = 'stacking') at 0"]


def test_nothing_public_has_been_removed_or_changed():
    assert sorted(surface.recorded() - surface.current()) == sorted(REFUSALS + CORRECTED)


def test_everything_public_is_recorded():
    assert sorted(surface.current() - surface.recorded()) == [], "see tests/compatibility/surface.py"


def test_the_files_of_a_forecast_keep_their_names_and_columns(tmp_path):
    options = "forecast --example denmark --sex male --ages 70-90 --models randomwalk,leecartersvd --draws 50"
    assert main([*options.split(), "--out", str(tmp_path)]) == 0
    columns = {path.name: " ".join(pd.read_csv(path, nrows=0)) for path in tmp_path.glob("*.csv")}
    assert columns["rates.csv"] == f"year age {QUANTILES}"
    assert columns["weights.csv"] == "model weight pseudo-bma pseudo-bma+ equal"
    assert columns["life_expectancy.csv"] == f"year age {QUANTILES} measure population"
    assert columns["death_probabilities.csv"] == " ".join(["age", *map(str, range(2013, 2023))])
    assert {"fit.nc", "report.html", "death_probabilities.xlsx"} <= {path.name for path in tmp_path.iterdir()}


def test_the_tables_of_a_backtest_keep_their_columns():
    ensemble = sm.Ensemble([Trend()], weighting="equal", validation=None)
    result = sm.backtest(ensemble, population(), origins=2005, draws=50, cache=None, workers=1)
    assert " ".join(result.scores) == f"population sex origin model horizon year cells {SCORES} status notes"
    assert " ".join(result.weights) == "population sex origin model member weight"
    skill = " ".join(f"{each} {each}_low {each}_high" for each in ("crps_ratio", "log_score_gain"))
    assert " ".join(result.summary()) == f"cases wins {skill} {SCORES} incomplete unconverged failed p_value"
    assert " ".join(result.problems) == "population sex origin model status notes"
