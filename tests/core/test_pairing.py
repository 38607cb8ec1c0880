from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import stackmort as sm
from stackmort.core.joint import shared_normal
from tests.synthetic import population
from tests.toys import Trend

SEXES = sm.Panel(
    {("SWE", sex): population(seed=seed, sex=sex) for seed, sex in enumerate(("male", "female"))}
)


@dataclass(frozen=True)
class Sharing(Trend):
    """The same model as `Trend`, written with the shared random numbers."""

    has_joint_form: ClassVar[bool] = True

    def sample_log_rates(self, fit, horizon, draws, rng):
        steps = self.drift + self.scale * shared_normal(rng, "walk", "period", (draws, 1, horizon), 2)
        return fit.posterior["level"].values[0, 0, :, None] + steps.cumsum(axis=-1)


def courses(model, horizon):
    futures = model.fit(SEXES, seed=1).forecast(horizon)
    return [np.log(one.rates.values[:, 0]) for one in futures.values()]


@pytest.mark.parametrize("horizon", [1, 10, 40])
def test_a_model_that_knows_nothing_of_panels_gets_nearly_the_joint_spread_of_one_that_does(horizon):
    (men, women), (exact_men, exact_women) = courses(Trend(), horizon), courses(Sharing(), horizon)
    for year in (horizon // 2, -1):
        exact = np.corrcoef(exact_men[:, year], exact_women[:, year])[0, 1]
        assert exact > 0.5
        assert np.corrcoef(men[:, year], women[:, year])[0, 1] == pytest.approx(exact, abs=0.12)
    assert men.std(axis=0) == pytest.approx(0.02 * np.sqrt(1 + np.arange(horizon)), rel=0.05)
