from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort.core.sharing import COUNTRIES, HIGHEST, SEXES, SPANS
from tests.synthetic import from_arrays
from tests.toys import Trend

BOTH = ("male", "female")


def history(levels, deaths=1e6, last=2009, seed=0):
    """A population whose log rate at two ages follows `levels`, with about so many deaths a year."""
    means = np.outer([0.4, 0.6], deaths * np.exp(levels))
    years = range(last - len(levels) + 1, last + 1)
    return from_arrays(np.random.default_rng(seed).poisson(means), 100 * deaths, [60, 61], years)


def walk(seed, years=50):
    return np.random.default_rng([1, seed]).normal(0, 0.02, years).cumsum()


def learn_loadings(fits):
    return sm.PanelFit(fits, {}).loadings


def correlations(populations, model=Trend()):  # noqa: B008
    loadings = learn_loadings({key: model.fit(data, seed=1) for key, data in populations.items()})
    return {kind: loadings[kind] @ loadings[kind].T for kind in SPANS}


@pytest.mark.parametrize("lack", ["years", "overlap", "counts"])
@pytest.mark.filterwarnings("ignore:Without counts")
def test_without_a_history_the_learned_correlations_stand(lack):
    def data(index):
        if lack == "counts":
            return sm.MortalityData.from_rates(history(walk(0)).rates)
        return history(walk(0, 6)) if lack == "years" else history(walk(0, 20), last=1900 + 20 * index)

    keys = [(country, sex) for country in "ABC" for sex in BOTH]
    learned = correlations({key: data(index) for index, key in enumerate(keys)}, sm.LeeCarterSVD())
    for kind, matrix in learned.items():
        sexes, countries = SEXES.correlation[kind], COUNTRIES.correlation[kind]
        expected = countries + (sexes - countries) * np.kron(np.eye(3), np.ones((2, 2)))
        assert matrix == pytest.approx(expected + (1 - sexes) * np.eye(6))


def test_a_couples_chance_is_the_same_for_both_sexes_and_shared_between_countries_as_trends_are():
    keys = [(country, sex) for country in "AB" for sex in BOTH]
    loadings = learn_loadings({key: Trend().fit(history(walk(0), seed=n)) for n, key in enumerate(keys)})
    couple, trend = (loadings[kind] @ loadings[kind].T for kind in ("couple", "trend"))
    assert [couple[0, 1], couple[2, 3], couple[0, 2]] == pytest.approx([1, 1, trend[0, 2]])


@pytest.mark.filterwarnings("error")
def test_a_panel_of_regions_is_told_of_relative_but_one_of_countries_is_not():
    def panel(*names):
        return sm.Panel({(name, "male"): history(walk(0, 12), seed=n) for n, name in enumerate(names)})

    with pytest.warns(sm.StackmortWarning, match="regions or schemes of one nation.*Relative"):
        sm.RandomWalk().fit(panel("AUS", "TAS", "NT"), seed=1)
    sm.RandomWalk().fit(panel("FRATNP", "LVA", "Sweden", "Peru"), seed=1)
    sm.Relative(reference=history(walk(0, 12)), model=sm.RandomWalk()).fit(panel("TAS", "NT"), seed=1)


def test_a_shared_past_raises_the_correlation_and_separate_pasts_lower_it():
    def sexes(female, **options):
        pair = {
            ("A", "male"): history(walk(0), **options),
            ("A", "female"): history(female, seed=1, **options),
        }
        return np.array([correlations(pair)[kind][0, 1] - SEXES.correlation[kind] for kind in SPANS])

    assert (sexes(walk(0)) >= [min(0.02, HIGHEST - SEXES.correlation[kind] - 1e-9) for kind in SPANS]).all()
    assert (sexes(walk(1)) < -0.03).all()
    # With 100 deaths a year the changes are nearly all luck, which says nothing of the future.
    assert (np.abs(sexes(walk(1), deaths=100)) < np.abs(sexes(walk(1))) / 4).all()


def test_countries_that_moved_together_share_more_than_those_that_did_not():
    populations = {
        (name, "male"): history(walk(ord(name[0])), seed=ord(name[1])) for name in ("A1", "B2", "A3", "B4")
    }
    for kind, matrix in correlations(populations).items():
        assert min(matrix[0, 2], matrix[1, 3]) > COUNTRIES.correlation[kind] > max(matrix[0, 1], matrix[2, 3])


@dataclass(frozen=True)
class Alert(Trend):
    def passing_shocks(self, fit):
        return (2005, 2006, 2007)


def test_an_epidemic_does_not_make_strangers_alike():
    def between(excess, model):
        epidemic = excess * np.isin(np.arange(1960, 2010), [2005, 2006, 2007])
        pair = {(name, "male"): history(walk(seed) + epidemic) for seed, name in enumerate("AB")}
        return np.array([matrix[0, 1] for matrix in correlations(pair, model).values()])

    assert between(0.5, Alert()) == pytest.approx(between(0, Alert()), abs=0.01)
    # A model that finds no shocks leaves it in, and its two great changes have a correlation of one.
    assert between(0.5, Trend())[list(SPANS).index("year")] < 0.45


@settings(max_examples=15, deadline=None)
@given(
    st.dictionaries(
        st.tuples(st.sampled_from("ABCDEF"), st.sampled_from([*BOTH, "total"])),
        st.tuples(st.integers(0, 2), st.sampled_from([0, 1, -1]), st.sampled_from([3, 1e3, 1e9])),
        min_size=1,
    )
)
def test_every_population_keeps_its_own_variance_on_a_few_factors(populations):
    fits = {
        key: sm.Fit(Trend(), history(sign * walk(seed, 30), deaths), None, None, 1)
        for key, (seed, sign, deaths) in populations.items()
    }
    for rows in learn_loadings(fits).values():
        assert (rows**2).sum(axis=1) == pytest.approx(1)
        assert np.count_nonzero(rows, axis=1).max() <= 5


def test_a_saved_joint_fit_forecasts_the_same_after_the_constants_are_learned_anew(tmp_path, monkeypatch):
    panel = sm.Panel({("A", sex): history(walk(seed, 20)) for seed, sex in enumerate(BOTH)})

    def rates(fit):
        return fit.forecast(3, draws=20)["A", "female"].rates.values

    fit = sm.RandomWalk().fit(panel, seed=1)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("stackmort.core.sharing.SEXES", SEXES._replace(correlation=dict.fromkeys(SPANS, 0.1)))
    assert (rates(sm.load(tmp_path / "fit.nc")) == rates(fit)).all()
    assert not np.allclose(rates(sm.RandomWalk().fit(panel, seed=1)), rates(fit))


def test_in_fifty_years_the_sexes_drift_apart_and_cross_no_more_than_they_have(shared):
    """The log of men's rates over women's, as a mean over ages 50-90."""

    def gap(male, female):
        return np.log(male / female).mean("age")

    panel = sm.read_panel(shared / "data/hmd", country=["FRATNP", "SWE"])
    panel = panel.sel(age=slice(50, 90), year=slice(None, 1998))
    pasts = [gap(*(panel[country, sex].rates for sex in BOTH)).values for country in panel.countries]
    changes = np.concatenate([past[50:] - past[:-50] for past in pasts])

    fit = sm.SmoothAPC(draws=8).fit(panel.sel(country="SWE", year=slice(1969, None)), seed=1)
    futures = fit.forecast(50, draws=400)
    future = gap(*(futures["SWE", sex].rates.isel(year=-1) for sex in BOTH)).values
    drift, usual = (np.sqrt(np.mean(change**2)) for change in (future - pasts[1][-1], changes))
    assert 0.5 * usual < drift < 1.5 * usual
    # The past has no crossing, but only a few separate spans of fifty years. Drawn apart, 14% cross.
    assert np.mean(future < 0) < 0.06
