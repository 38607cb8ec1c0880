from html import escape

import numpy as np
import pytest

import stackmort as sm
from tests.reporting.pages import HOSTILE, old_ages
from tests.valuation.toys import Trend


def test_names_stay_text_in_a_notebook(fit, forecast):
    for each in (fit, fit.members[HOSTILE], forecast):
        assert "<script" not in each._repr_html_()
        assert escape(HOSTILE) in each._repr_html_()


def test_an_ensemble_shows_its_weights_and_the_rule_in_use(fit):
    for shown in (repr(fit), fit._repr_html_()):
        assert "the forecast uses stacking" in shown
        assert f"{fit.weights['=1+1']:.3f}" in shown
        assert "ages 64-89, 1990-2009" in shown


def test_a_forecast_shows_its_members_draws_and_its_last_rates(forecast):
    assert f"=1+1 {int((forecast.rates['member'] == '=1+1').sum())}" in repr(forecast)
    low, high = np.quantile(1000 * forecast.rates.sel(age=89, year=2014), [0.025, 0.975])
    assert f"{low:.4g} to {high:.4g}" in forecast._repr_html_()


def test_a_fit_that_did_not_converge_says_so_and_so_does_its_forecast():
    with pytest.warns(sm.ConvergenceWarning):
        fit = Trend(problem="It wandered.").fit(old_ages(), seed=1)
    for each in (fit, fit.forecast(1, draws=5)):
        assert "NOT converged" in repr(each)
        assert "NOT converged" in each._repr_html_()
