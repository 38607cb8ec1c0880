import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from stackmort.cli.main import main
from stackmort.evaluation.cache import model_key
from stackmort.models.panel import network
from stackmort.models.panel.model import _kept
from stackmort.models.panel.populations import Populations
from tests.models.panel.panels import AGES, QUICK, YEARS, counted, median, panel, true_log_rates
from tests.synthetic import from_arrays

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PANEL = panel()
MALE = PANEL["A", "male"]
each_model = pytest.mark.parametrize("model", [sm.DeepLC(**QUICK), sm.ACF(), sm.CAE()], ids=lambda m: m.name)


def tripled(years):
    """The panel with three times the deaths in these years."""
    found = {
        key: sm.MortalityData(data.deaths * np.where(np.isin(data.years, years), 3, 1), data.exposure)
        for key, data in PANEL.items()
    }
    return sm.Panel(found, regions=PANEL.regions)


def draws(fit):
    return fit.forecast(horizon=30, draws=20).rates


@each_model
@pytest.mark.parametrize("years", [range(2001, 2010), [1994, 1995, 2000]], ids=["future", "excluded"])
def test_neither_later_years_of_the_reference_nor_excluded_ones_reach_a_fit(model, years):
    data = MALE.sel(year=slice(None, 2000)).exclude_years([1994, 1995, 2000])
    expected = draws(replace(model, reference=PANEL).fit(data, seed=1))
    _kept.cache_clear()
    xr.testing.assert_identical(draws(replace(model, reference=tripled(years)).fit(data, seed=1)), expected)
    assert not np.allclose(draws(replace(model, reference=tripled([1999])).fit(data, seed=1)), expected)


@each_model
def test_a_population_in_the_reference_is_found_with_no_name_and_counted_once(model):
    unnamed = sm.MortalityData(MALE.deaths, MALE.exposure)
    fit = replace(model, reference=PANEL).fit(unnamed, seed=1)
    assert (fit.diagnostics.figures["in_panel"], fit.diagnostics.figures["populations"]) == (1, 6)
    xr.testing.assert_identical(draws(fit), draws(model.fit(PANEL, seed=1)["A", "male"]))


@pytest.mark.parametrize("model", [sm.DeepLC(networks=1), sm.ACF(group_by="sex")], ids=lambda m: m.name)
@pytest.mark.parametrize(("level", "drift"), [(0.2, -0.01), (-0.5, -0.03)])
def test_a_small_short_series_takes_the_trend_of_its_sex(model, level, drift):
    years, sex = YEARS[-6:], "male" if level > 0 else "female"
    scheme = from_arrays(300 * np.exp(true_log_rates(level, drift, years=years)), 300.0, AGES, years, sex=sex)
    fit = replace(model, reference=PANEL).fit(scheme, seed=1)
    assert fit.diagnostics.figures["in_panel"] == 0
    ours = median(fit, 15).mean(axis=0)
    assert ours[0] == pytest.approx(true_log_rates(level, drift, years=np.array([2010])).mean(), abs=0.05)
    falls = {key: np.ptp(median(each, 15).mean(axis=0)) for key, each in model.fit(PANEL, seed=1).items()}
    assert falls["B", "female"] - falls["B", "male"] > 0.08
    assert np.ptp(ours) == pytest.approx(falls["B", sex], abs=0.03)


def test_a_large_stranger_starts_from_its_own_rates_and_resembles_its_like():
    truth = true_log_rates(0.9, -0.03) + 0.2 * np.sin(AGES / 3)[:, None]
    fit = sm.DeepLC(networks=1, reference=PANEL).fit(counted(truth, 1e6), seed=1)
    assert np.abs(median(fit, 1)[:, 0] - (truth[:, -1] - 0.03)).max() < 0.025
    falls = {
        key: np.ptp(median(one, 15).mean(axis=0))
        for key, one in sm.DeepLC(networks=1).fit(PANEL, seed=1).items()
    }
    own = np.ptp(median(fit, 15).mean(axis=0))
    assert abs(own - falls["B", "female"]) < abs(own - falls["B", "male"]) / 3


def test_a_network_is_trained_once_for_each_fit_whatever_asks_for_it(monkeypatch):
    origins, train = [], network.train
    monkeypatch.setattr(network, "train", lambda *given: origins.append(given[1].years[-1]) or train(*given))
    _kept.cache_clear()
    ensemble = sm.Ensemble([sm.DeepLC(**QUICK, reference=PANEL), sm.RandomWalk()])
    populations = [MALE, PANEL["B", "female"], counted(true_log_rates(), seed=9)]
    with ThreadPoolExecutor(3) as threads:
        fits = list(threads.map(lambda data: ensemble.fit(data, seed=1), populations))
    assert sorted(origins) == [1993, 1999, 1999, 2009]  # a trial and a network for each of the two fits
    _kept.cache_clear()
    xr.testing.assert_identical(draws(ensemble.fit(populations[2], seed=1)), draws(fits[2]))
    assert not np.allclose(*(median(ensemble.members[0].fit(MALE, seed=seed)) for seed in (1, 2)))


def test_the_reference_is_summed_into_the_age_groups_of_the_data():
    def grouped(values):
        return [values[2:7].sum(axis=0), values[7:12].sum(axis=0)]

    data = from_arrays(grouped(MALE.deaths.values), grouped(MALE.exposure.values), [62, 67], YEARS)
    assert sm.ACF(reference=PANEL).fit(data).diagnostics.figures["in_panel"] == 1
    holed = sm.MortalityData(
        MALE.deaths.where((MALE.deaths.age != 63) | (MALE.deaths.year != 1980)), MALE.exposure
    )
    summed = Populations.of({("A", "male"): holed}, {}, data)
    assert summed.exposure[0, :, 0].tolist() == [0, 5e5]


@each_model
def test_a_saved_fit_forecasts_the_same_without_its_reference(model, tmp_path):
    fit = replace(model, reference=PANEL).fit(counted(true_log_rates(), seed=9), seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_identical(draws(loaded), draws(fit))
    with pytest.raises(sm.InputError, match="Give the panel again"):
        loaded.model.fit(fit.data)
    xr.testing.assert_identical(
        draws(replace(loaded.model, reference=PANEL).fit(fit.data, seed=1)), draws(fit)
    )


def test_a_backtests_key_follows_the_content_of_the_reference():
    def key(reference):
        return model_key(pickle.loads(pickle.dumps(sm.ACF(reference=reference))))

    assert key(PANEL) == key(tripled([]))
    assert len({key(each) for each in (PANEL, tripled([1985]), sm.Panel(dict(PANEL)), None)}) == 4


@each_model
def test_a_reference_that_ends_early_is_extrapolated_with_a_warning(model):
    with pytest.warns(sm.StackmortWarning, match="ends in 2004 and the data in 2009"):
        fit = replace(model, reference=PANEL.sel(year=slice(None, 2004))).fit(MALE, seed=1)
    assert np.abs(median(fit, 1) - true_log_rates(0.3, -0.01, years=np.array([2010]))).mean() < 0.04


def test_a_reference_that_does_not_suit_is_refused_with_the_reason():
    with pytest.raises(sm.UnsuitableDataError, match="gives age 70 of the data"):
        sm.ACF(reference=PANEL.sel(age=slice(60, 69))).fit(MALE)
    with pytest.raises(sm.UnsuitableDataError, match="has the years 1990-2009"):
        sm.ACF(reference=PANEL.sel(country="C")).fit(MALE.sel(year=slice(None, 1991)))
    with pytest.raises(sm.InputError, match="read_panel"):
        sm.ACF(reference="folder")
    with pytest.raises(sm.InputError, match="rates alone"):
        sm.ACF(reference=sm.Panel({("A", "male"): sm.MortalityData.from_rates(MALE.rates)}))
    with pytest.raises(sm.InputError, match="one population"):
        sm.ACF(reference=PANEL).fit(PANEL)


def test_the_command_line_gives_the_folder_to_the_models_that_take_it(tmp_path, capsys):
    for quantity in ("Deaths", "Exposures"):
        female, male = (
            getattr(PANEL["A", sex], quantity.lower()[:8]).T.to_series() for sex in ("female", "male")
        )
        rows = [f"{y} {x} {f} {m} {f + m}" for (y, x), f, m in zip(male.index, female, male, strict=True)]
        header = [f"A, {quantity} (period 1x1)", "", "Year Age Female Male Total"]
        (tmp_path / f"AAA.{quantity}_1x1.txt").write_text("\n".join(header + rows))
    command = ["forecast", "--example", "denmark", "--sex", "male", "--ages", "60-71", "--years", "1990-2009"]
    command += ["--draws", "50", "--reference", str(tmp_path), "--out", str(tmp_path / "out"), "--models"]
    assert main([*command, "lc"]) == 2
    assert "acf, cae, deeplc would" in capsys.readouterr().err
    assert main([*command, "acf"]) == 0
    saved = sm.load(tmp_path / "out/fit.nc").members["ACF"]
    expected = sm.ACF(reference=PANEL.sel(country="A")).fit(saved.data, seed=1)
    np.testing.assert_allclose(draws(saved), draws(expected))
