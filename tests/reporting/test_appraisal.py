import datetime

import numpy as np
import pytest

from stackmort.actuarial import value
from stackmort.actuarial.appraisal import Appraisal, MortalityBasis
from stackmort.actuarial.book import Payments
from stackmort.actuarial.interest import YieldCurve
from stackmort.averaging.ensemble import Ensemble
from stackmort.core.panel_fit import PanelFit
from stackmort.data.members.member_file import read_book
from stackmort.data.panel import Panel
from stackmort.models.relative import RelativeModel
from stackmort.reporting.value_page import value_page
from tests.actuarial.books import looped, mixed_book
from tests.actuarial.toys import Trend, from_rates, logistic
from tests.synthetic import from_arrays

pytestmark = pytest.mark.filterwarnings("ignore:.*no joint form")

AGES, YEARS = np.arange(50, 100), np.arange(1991, 2001)
BOTH = Panel({("Toy", sex): from_rates(logistic(AGES), AGES, YEARS, sex=sex) for sex in ("male", "female")})
MEMBERS = mixed_book(6, ages=(64, 90))


def appraise(fit, draws, members=MEMBERS, frequency=1, **options):
    keys = {key[1]: key for key in fit} if isinstance(fit, PanelFit) else {"male": None}
    basis = MortalityBasis(fit, {"horizon": 40, "draws": draws, "seed": 1, "jump_off": "fitted"}, keys)
    book = read_book(members, datetime.date(2001, 1, 1))
    return Appraisal.of(book, basis, Payments(YieldCurve.of(0.03), frequency), **options)


def test_the_stress_the_duration_and_the_cash_flows_equal_a_plain_loop():
    appraisal = appraise(Trend().fit(BOTH, seed=1), draws=2, frequency=2, luck=False)
    means, _, flows = looped(MEMBERS, appraisal.forecast, lambda t: 1.03**-t, 2)
    stressed, *_ = looped(MEMBERS, appraisal.forecast, lambda t: 1.03**-t, 2, stress=0.8)
    times = np.arange(flows.shape[1]) / 2
    worth = flows.mean(axis=0) / 1.03**times
    expected = [means.sum(axis=1).mean(), stressed.sum(axis=1).mean(), times @ worth / worth.sum()]
    np.testing.assert_allclose(
        appraisal.summary()[["best_estimate", "solvency_ii_stress", "duration"]], expected, 1e-6
    )

    table = appraisal.cash_flows().set_index("year").loc[:2030]
    alone = looped(MEMBERS.assign(spouse_share=0), appraisal.forecast, lambda t: 1, 2)[2]
    assert table.index[0] == 2001
    for column, paid in (
        ("expected", flows.mean(0)),
        ("to_spouses", (flows - alone).mean(0)),
        ("present_value", worth),
    ):
        np.testing.assert_allclose(table[column], paid.reshape(-1, 2).sum(axis=1)[:30], rtol=1e-6)


def test_the_risks_add_up_and_the_run_off_value_counts_luck():
    appraisal = appraise(Trend(step=0.06).fit(BOTH, seed=1), draws=600)
    plain, lucky = (
        value(MEMBERS, appraisal.forecast, interest=0.03, luck=luck).values for luck in (False, True)
    )
    risks = appraisal.risks()
    assert (lucky > appraisal.run_off).sum() == 3
    assert np.isnan(risks.loc["basis", "sd"])
    assert risks.loc["trend", "share"] == pytest.approx(plain.var() / lucky.var(), rel=0.15)
    assert risks.loc["luck", "sd"] == pytest.approx((lucky - plain).std())


def test_a_member_with_no_draws_is_valued_on_futures_of_its_own():
    models = {"Fast": Trend(-0.03, 0), "Slow": Trend(0, 0)}
    ensemble = Ensemble(models, weighting="steady", validation=None, prior_weights={"Fast": 1e-6, "Slow": 1})
    table = appraise(ensemble.fit(BOTH, seed=1), draws=3, luck=False).by_model().set_index("model")
    for name, model in models.items():
        alone = value(MEMBERS, model.fit(BOTH, seed=1).forecast(40, draws=1), interest=0.03).item()
        assert table.loc[name, "value"] == pytest.approx(alone)
    assert table.loc["Fast", "weight_female"] < 1e-5


def test_a_schemes_own_uncertainty_is_basis_risk_and_shrinks_with_its_size():
    def counts(lives):
        exposure = np.full((AGES.size, YEARS.size), float(lives))
        return from_arrays(
            np.random.default_rng(1).poisson(exposure * logistic(AGES)[:, None]) * 1.0, exposure, AGES, YEARS
        )

    nation = counts(1e6)
    model = RelativeModel(nation, Ensemble([Trend(0, 0), Trend(1e-5, 0)], weighting="equal", validation=None))
    men, spreads = MEMBERS.assign(sex="male", spouse_sex="male"), []
    for lives in (3, 3000):
        scheme = counts(lives)
        scheme.sex = nation.sex = "male"
        appraisal = appraise(model.fit(scheme, seed=1), draws=60, members=men, luck=False)
        assert appraisal.risks().loc["basis", "share"] > 0.99
        spreads.append(appraisal.risks().loc["basis", "sd"])
    assert spreads[0] > 1.3 * spreads[1]
    assert len(appraisal.under_member) == 2
    assert "is the scheme's own" in value_page(appraisal, "book")
