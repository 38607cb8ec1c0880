import numpy as np
import pytest

from stackmort import plots
from tests.evaluation.studies import POPULATIONS, run
from tests.toys import Trend


@pytest.fixture(scope="module")
def result():
    return run(
        {"fair": Trend(), "too high": Trend(drift=0.3)}, POPULATIONS, origins=2004, horizon=3, draws=50
    )


def test_a_forecast_that_is_too_high_piles_its_pit_at_the_left(result):
    _, fair, too_high = plots.pit_histogram(result).lines
    np.testing.assert_allclose(too_high.get_ydata(), [20] + [0] * 19)
    assert fair.get_ydata().mean() == pytest.approx(1)


def test_skill_by_age_is_the_geometric_mean_of_each_ages_ratio(result):
    crps = np.log(result.age_scores.set_index(["model", "age", "population"])["crps"])
    expected = np.exp((crps["too high"] - crps["fair"]).groupby("age").mean())
    np.testing.assert_allclose(plots.skill(result, by="age").lines[1].get_xydata(), expected.reset_index())


def test_skill_by_horizon_has_the_summarys_intervals_as_bands(result):
    rows = result.summary(by="horizon").loc["too high"]
    edge = plots.skill(result, by="horizon").collections[1].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(edge[:, 1]), np.unique(rows[["crps_ratio_low", "crps_ratio_high"]]))
