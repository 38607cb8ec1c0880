import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import stackmort as sm
from stackmort.averaging.rules import best_mixture


@pytest.fixture
def japan(shared):
    return pd.read_csv(shared / "reference/lpd-japan.csv")


def objective(lpd, weights):
    return logsumexp(lpd.to_numpy(), b=weights.to_numpy(), axis=1).sum()


def test_stacking_reaches_the_optimum_for_japan(japan):
    weights = sm.stacking_weights(japan)
    assert weights.to_dict() == pytest.approx(
        {"LC": 0.3234, "RH": 0.1128, "APC": 0.5638, "CBD": 0, "M6": 0}, abs=1e-4
    )
    assert objective(japan, weights) == pytest.approx(-3201.1518, abs=1e-4)


def test_a_duplicated_member_splits_its_weight_equally(japan):
    weights = sm.stacking_weights(japan.assign(again=japan["APC"]))
    assert weights[["LC", "APC", "again"]].tolist() == pytest.approx([0.3234, 0.2819, 0.2819], abs=1e-4)


def test_densities_near_minus_two_thousand_change_nothing(japan):
    pd.testing.assert_series_equal(sm.stacking_weights(japan - 2000), sm.stacking_weights(japan), atol=1e-7)
    assert sm.pseudo_bma_weights(japan - 2000)["APC"] == pytest.approx(1)


def test_pseudo_bma_matches_loo(japan):
    expected = [3.7885e-55, 7.4551e-67, 1, 4.4010e-31, 3.1630e-79]
    assert sm.pseudo_bma_weights(japan).tolist() == pytest.approx(expected, rel=1e-3, abs=0)


@given(st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 9), st.sampled_from([1e-3, 1, 30, 2000]))
def test_no_member_could_improve_the_stack(seed, cells, members, spread):
    lpd = pd.DataFrame(np.random.default_rng(seed).normal(0, spread, (cells, members)))
    weights = sm.stacking_weights(lpd).to_numpy()
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    # The objective is concave, so the largest slope toward a member bounds the distance to the optimum.
    slopes = np.exp(lpd.to_numpy() - logsumexp(lpd, b=weights, axis=1)[:, None]).sum(axis=0)
    assert slopes.max() - cells < 1e-5


def test_members_that_each_explain_their_own_cells_are_weighted_by_their_share():
    lpd = pd.DataFrame({"a": [0, 0, 0, -np.inf], "b": [-np.inf] * 3 + [0]})
    assert sm.stacking_weights(lpd).tolist() == pytest.approx([0.75, 0.25])
    with pytest.raises(sm.InputError, match="Use stacking"):
        sm.pseudo_bma_weights(lpd)


def test_pseudo_bma_plus_resamples_whole_years():
    # With two years the bootstrap weight u is uniform, and "a" wins when 3 u > 1 - u.
    lpd = pd.DataFrame({"a": [3.0] * 200 + [-1.0] * 200, "b": 0.0})
    assert sm.pseudo_bma_plus_weights(lpd)["a"] == pytest.approx(1)
    lpd.index = pd.Index([2000] * 200 + [2001] * 200, name="year")
    assert sm.pseudo_bma_plus_weights(lpd)["a"] == pytest.approx(0.75, abs=0.02)


def test_missing_cells_are_left_out_but_a_hole_in_one_member_is_refused():
    lpd = pd.DataFrame({"a": [-1.0, np.nan, -3], "b": [-3.0, np.nan, -1]})
    assert sm.stacking_weights(lpd).tolist() == pytest.approx([0.5, 0.5])
    lpd.loc[1, "a"] = -2
    with pytest.raises(sm.InputError, match="nan for member b in row 1"):
        sm.stacking_weights(lpd)


def test_weights_solved_for_many_errors_at_once_are_those_solved_one_by_one():
    rng = np.random.default_rng(0)
    lpd, errors = rng.normal(0, 1, (300, 5)), rng.normal(0, 0.5, (20, 5))
    each = [sm.stacking_weights(pd.DataFrame(lpd + error)).to_numpy() for error in errors]
    assert best_mixture(lpd, errors=errors) == pytest.approx(np.array(each), abs=0.01)
