import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from stackmort.core.convergence import convergence_figures, diagnose


@pytest.mark.parametrize("correlation", [-0.4, 0, 0.6, 0.95])
def test_the_figures_are_arvizs(correlation):
    draws = signal.lfilter(
        [1], [1, -correlation], np.random.default_rng(0).standard_t(5, (4, 600, 5)), axis=1
    )
    draws[0, :, 1] += 1  # a chain elsewhere
    draws[1, :, 2] *= 3  # a chain that is wider
    draws[:, 1::7, 3] = draws[:, 0:-1:7, 3]  # rejected proposals
    ours, axes = convergence_figures(draws), {"chain_axis": 0, "draw_axis": 1}
    assert ours["rhat"] == pytest.approx(array_stats.rhat(draws, **axes), abs=1e-4)
    assert ours["ess_bulk"] == pytest.approx(array_stats.ess(draws, method="bulk", **axes), rel=0.02)
    assert ours["ess_tail"] == pytest.approx(
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes), rel=0.02
    )


def test_chains_that_never_move_are_not_called_converged():
    stuck = np.broadcast_to(np.arange(4.0)[:, None, None], (4, 200, 1))
    assert convergence_figures(stuck)["rhat"][0] > 2


def test_the_laxest_goal_still_catches_chains_that_disagree_or_diverge():
    draws = np.random.default_rng(0).standard_normal((2, 100))

    def problems(draws, divergent):
        parameters = {"fixed": np.ones((2, 100, 3)), "drift": draws}
        return " ".join(diagnose(parameters, {"divergent__": np.arange(200) < divergent}, 20).problems)

    assert not problems(draws, divergent=2)
    assert "for drift, above 1.2." in problems(draws + np.array([[0], [2]]), divergent=0)
    assert "20 of 200 transitions diverged" in problems(draws, divergent=20)
