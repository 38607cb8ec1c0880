import itertools

import numpy as np
import pytest
import torch
import xarray as xr

import stackmort as sm
from stackmort.models.panel import network
from tests.models.panel.panels import AGES, QUICK, YEARS, counted, median, panel, true_log_rates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PANEL = panel()
TRAIN = PANEL.sel(year=slice(None, 2004))


def test_the_network_has_the_papers_size():
    weights = (100 + 41 + 2) * 5 + 17 * 128 + 4 * 129 * 128 + 129 + 16 * 128 + 5 * 256
    with torch.random.fork_rng():
        assert (
            sum(each.numel() for each in network.Network([100, 41, 2], paper=False).parameters()) == weights
        )


def test_the_best_epoch_is_kept_when_later_ones_are_worse(monkeypatch):
    steps = itertools.count()

    def climb_after_the_first_epoch():
        monkeypatch.setattr(network, "LEARNING_RATE", 0.01 if next(steps) % 64 < 16 else -0.02)

    monkeypatch.setattr(network, "checkpoint", climb_after_the_first_epoch)
    fit = sm.DeepLC(epochs=4, networks=1, adjust=False).fit(PANEL, seed=1)["A", "male"]
    assert fit.diagnostics.figures["best_epoch"] == 1
    assert np.abs(np.log(fit.fitted_rates.values) - true_log_rates(0.3, -0.01)).mean() < 0.2


def test_the_sexes_own_trends_go_on_at_first_and_then_the_gap_stops_growing():
    fits = sm.DeepLC(networks=2).fit(PANEL, seed=1)
    gap = (median(fits["C", "male"], 150) - median(fits["C", "female"], 150)).mean(axis=0)
    assert gap[[0, 4]] == pytest.approx([0.8, 0.88], abs=0.05)
    assert gap[-1] - gap[-50] == pytest.approx(0, abs=0.005)
    assert fits["C", "male"].data.years[0] == 1990


def test_networks_are_averaged_and_the_order_of_the_panel_does_not_matter(monkeypatch):
    trained, train = [], network.train
    monkeypatch.setattr(network, "train", lambda *given: trained.append(train(*given)) or trained[-1])
    options = {**QUICK, "adjust": False}
    one, two = (
        sm.DeepLC(**{**options, "networks": count}).fit(TRAIN, seed=1)["A", "male"] for count in (1, 2)
    )
    first, second = (log_rates[1, :, 25:35] for log_rates, *_ in trained[-2:])
    assert not np.allclose(first, second)
    np.testing.assert_allclose(median(two), (first + second) / 2, rtol=1e-6)
    backwards = sm.Panel(dict(reversed(list(TRAIN.items()))), regions=TRAIN.regions)
    assert np.array_equal(median(sm.DeepLC(**options).fit(backwards, seed=1)["A", "male"]), median(one))


@pytest.mark.parametrize("model", [sm.DeepLC(**QUICK), sm.ACF(), sm.CAE()], ids=lambda model: model.name)
def test_a_panel_fit_leaves_out_a_short_population_fills_an_empty_age_and_is_saved_whole(model, tmp_path):
    male = PANEL["A", "male"]
    holed = sm.MortalityData(male.deaths.where(male.deaths.age < 71), male.exposure)
    odd = sm.Panel(
        {**PANEL.sel(country="B"), ("D/E", "male"): holed, ("F", "male"): male.sel(year=slice(2007, None))}
    )
    with pytest.warns(sm.StackmortWarning, match="F male.* at least 5 years"):
        fits = model.fit(odd, seed=3)
    assert abs(median(fits["D/E", "male"])[-1, 0] - true_log_rates(0.3, -0.01)[-1, -1]) < 0.15
    fits.save(tmp_path / "fits.nc")
    loaded = sm.load(tmp_path / "fits.nc")
    assert (list(loaded), loaded.left_out, loaded.model, loaded.seed) == (
        list(odd)[:3],
        fits.left_out,
        model,
        3,
    )
    for key, fit in fits.items():
        xr.testing.assert_identical(loaded[key].forecast(draws=5).rates, fit.forecast(draws=5).rates)
    with pytest.raises(KeyError, match="left out"):
        loaded["F", "male"]


@pytest.mark.parametrize("model", [sm.DeepLC(**QUICK), sm.ACF(), sm.CAE()], ids=lambda model: model.name)
@pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
def test_joint_futures_are_correlated_and_leave_each_populations_spread_as_it_is_alone(model):
    with pytest.warns(sm.StackmortWarning, match="forecast as separate countries"):
        fits = model.fit(TRAIN.sel(country=["A", "B"]), seed=1)
    futures = fits.forecast(10, draws=3000, seed=1)
    men, women, alone = (
        np.log(forecast.rates.values[..., -1])
        for forecast in (futures["A", "male"], futures["A", "female"], fits["A", "male"].forecast(10))
    )
    assert np.corrcoef(men.mean(axis=1), women.mean(axis=1))[0, 1] > 0.3
    assert men.std(axis=0) == pytest.approx(alone.std(axis=0), rel=0.15)


def test_excluded_last_years_widen_the_first_forecast_year():
    data = PANEL["A", "male"]
    cut, excluded = (
        sm.ACF().fit(each)
        for each in (data.sel(year=slice(None, 2005)), data.exclude_years(range(2006, 2010)))
    )
    ours, theirs = excluded.model.marginals(excluded, 2), cut.model.marginals(cut, 6)
    np.testing.assert_allclose(ours.mean, theirs.mean[..., 4:], atol=1e-3)
    np.testing.assert_allclose(ours.sd, theirs.sd[..., 4:], rtol=0.02)


def test_a_population_that_was_hard_to_forecast_gets_wider_intervals():
    walk = np.random.default_rng(0).normal(0, 0.08, YEARS.size).cumsum()
    fits = sm.CAE().fit(sm.Panel({**PANEL, ("D", "male"): counted(true_log_rates() + walk)}))
    wild, calm = (np.log(fits[name, "male"].forecast(draws=500).rates[:, 5, -1]).std() for name in "DA")
    assert wild > 2 * calm


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.DeepLC(networks=0), "at least 1"),
        (lambda: sm.ACF(own="ar"), "Did you mean 'ar1'"),
        (lambda: sm.CAE(group_by="gender"), "region, country, sex"),
        (
            lambda: sm.CAE().fit(sm.Panel({**PANEL, ("D", "male"): TRAIN["A", "male"].sel(age=60)})),
            "different ages",
        ),
        (lambda: sm.CAE().fit(PANEL.sel(year=slice(2006, None))), "at least 5 years"),
        (lambda: sm.plots.embeddings(sm.CAE().fit(TRAIN)), "no embeddings"),
        (lambda: sm.plots.panel_residuals(sm.CAE().fit(PANEL), TRAIN), "later years"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()


def test_residuals_show_the_year_in_which_deaths_were_a_fifth_higher():
    later = {
        key: sm.MortalityData(data.deaths * np.where(data.years == 2007, 1.2, 1), data.exposure)
        for key, data in PANEL.items()
    }
    by_age, by_year, by_cohort = sm.plots.panel_residuals({"ours": sm.CAE().fit(TRAIN, seed=1)}, later)
    assert by_year.lines[1].get_ydata() == pytest.approx([0, 0, 20, 0, 0], abs=2.5)
    assert by_age.lines[1].get_xdata().tolist() == AGES.tolist()
    assert by_cohort.lines[1].get_xdata().tolist() == list(range(2005 - 71, 2009 - 59))


def test_the_embeddings_are_drawn_by_their_principal_components():
    fits = sm.DeepLC(**QUICK).fit(TRAIN, seed=1)
    by_age, by_country = sm.plots.embeddings(fits, regions=TRAIN.regions)
    table = fits["A", "male"].posterior["age_embedding"].values[0, 0]
    left, values, _ = np.linalg.svd(table - table.mean(axis=0))
    assert np.abs(by_age.lines[0].get_ydata()) == pytest.approx(np.abs(left[:, 0]) * values[0])
    assert [text.get_text() for text in by_country.texts] == ["A", "B", "C"]


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
def test_on_real_populations_the_network_beats_lee_carter_and_its_intervals_cover(shared):
    countries = ["DNK", "FIN", "ISL", "LUX", "NLD", "SWE"]
    real = sm.read_panel(shared / "data/hmd-panel", country=countries).sel(age=slice(70, 95))
    train = real.sel(year=slice(1970, 1999))

    def scores(fits):
        return np.mean(
            [
                sm.score(fit.forecast(10, draws=300), real[key])[["crps", "cover95"]]
                for key, fit in fits.items()
            ],
            axis=0,
        )

    baseline = scores(sm.LeeCarterSVD().fit(train, seed=1))[0]
    # The adjustment alone would beat Lee-Carter, so the bare network is scored as well.
    for adjust in (False, True):
        crps, cover = scores(sm.DeepLC(networks=2, adjust=adjust).fit(train, seed=1))
        assert crps < 0.85 * baseline
        assert 0.9 < cover < 0.99
