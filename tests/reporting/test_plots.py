from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import stats

import stackmort as sm
from stackmort import plots
from stackmort.reporting.palette import looks
from tests.reporting.pages import HOSTILE, old_ages
from tests.synthetic import from_arrays
from tests.valuation.toys import Trend, forecast_of, from_rates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def band(ax, index):
    """The least and greatest value of a filled band at its right end."""
    points = ax.collections[index].get_paths()[0].vertices
    end = points[points[:, 0] == points[:, 0].max(), 1]
    return end.min(), end.max()


def test_every_plot_draws_on_the_axes_given_and_leaves_the_settings_alone(forecast, fit, study):
    member = fit.members[HOSTILE]
    arguments = {
        "age_profile": (forecast,),
        "pit_histogram": (study,),
        "calibration": (forecast, old_ages(years=range(1990, 2015))),
        "coverage": (study,),
        "disagreement": (forecast,),
        "fan": (forecast,),
        "improvement": (forecast,),
        "life_expectancy": (forecast,),
        "parameter": (member, "level"),
        "residuals": (fit,),
        "skill": (study,),
        "validation": (fit,),
        "weights": (fit,),
    }
    assert {*arguments, "parameters", "embeddings", "panel_residuals", "sex_gap"} == set(plots.__all__)
    before = dict(matplotlib.rcParams.copy())
    for name, given in arguments.items():
        ax = Figure().add_subplot()
        assert getattr(plots, name)(*given, ax=ax) is ax
        assert ax.has_data()
    assert dict(matplotlib.rcParams.copy()) == before


def test_a_fan_shows_the_observed_rates_and_the_quantiles_of_the_draws(forecast):
    later = old_ages(years=range(1990, 2013))
    ax = plots.fan(forecast, 70, data=later)
    observed, median, held_out = ax.lines
    draws = 1000 * forecast.rates.sel(age=70).values
    np.testing.assert_allclose(observed.get_ydata(), 1000 * forecast.fit.data.rates.sel(age=70))
    np.testing.assert_allclose(median.get_ydata(), np.median(draws, axis=0))
    np.testing.assert_allclose(
        [*band(ax, 0), *band(ax, 1)], np.quantile(draws[:, -1], [0.1, 0.9, 0.025, 0.975])
    )
    assert list(held_out.get_xdata()) == [2010, 2011, 2012]


def test_a_member_has_one_colour_in_every_plot(fit, forecast):
    bars = [to_hex(bar.get_facecolor()) for bar in plots.weights(fit, weighting="equal").patches]
    lines = [to_hex(line.get_color()) for line in plots.validation(fit, by="age").lines[1:]]
    intervals = [to_hex(bar.get_facecolor()) for bar in plots.disagreement(forecast).patches[:-1]]
    assert bars == lines == intervals
    assert len(set(bars)) == 3


def test_looks_are_distinct_and_a_usual_model_keeps_its_own_in_any_company():
    crowd = looks(["mine", "VAELC", "CBD", "LC", *(f"model {n}" for n in range(20))])
    assert len(set(crowd.values())) == 24
    assert crowd["LC"] == looks(["LC"])["LC"]


def test_validation_lines_are_each_members_score_less_the_mixtures(fit):
    density = fit.validation_density.squeeze("origin")
    mixture = np.log((np.exp(density) * xr.DataArray(fit.weights.values, dims="member")).sum("member"))
    lines = plots.validation(fit).lines[1:]
    np.testing.assert_allclose([line.get_ydata() for line in lines], (density - mixture).mean("age"))
    assert list(lines[0].get_xdata()) == [1, 2, 3, 4]


def test_a_steady_fall_is_mapped_as_that_improvement_with_gaps_left_blank():
    data = from_rates(0.02 * np.tile(0.97 ** np.arange(12), (8, 1)), range(60, 68), range(2000, 2012))
    cells = plots.improvement(data.exclude_years([2005])).collections[0].get_array()
    np.testing.assert_allclose(cells.compressed(), 3)
    assert np.flatnonzero(cells.mask.all(axis=0)).tolist() == [4, 5]


def test_residuals_are_signed_roots_of_the_poisson_deviance():
    data = old_ages(exposure=300.0)
    fit = Trend().fit(data, seed=1)
    deaths, expected = data.deaths.values, (fit.fitted_rates * data.exposure).values
    deviance = 2 * (stats.poisson.logpmf(deaths, deaths) - stats.poisson.logpmf(deaths, expected))
    cells = plots.residuals(fit).collections[0].get_array()
    assert (deaths == 0).any()
    np.testing.assert_allclose(cells, np.sign(deaths - expected) * np.sqrt(deviance), atol=1e-5)


def test_calibration_is_on_the_diagonal_for_the_truth_and_under_it_for_narrow_intervals():
    rng, ages = np.random.default_rng(0), range(40, 90)
    noise = rng.normal(0, 0.1, (201, 50, 20))
    past = from_rates(0.02, ages, range(1995, 2001))
    later = from_arrays(rng.poisson(2e4 * np.exp(noise[0])), 1e6, ages, range(2001, 2021))
    fit = Trend().fit(past, seed=1)
    forecasts = {
        name: replace(forecast_of(0.02 * np.exp(scale * noise[1:]), past), fit=fit)
        for name, scale in (("true", 1), ("narrow", 0.5))
    }
    true, narrow = plots.calibration(forecasts, later).lines[1:]
    levels = true.get_xdata()
    np.testing.assert_allclose(true.get_ydata(), levels, atol=0.05)
    np.testing.assert_allclose(
        narrow.get_ydata(), 2 * stats.norm.cdf(stats.norm.ppf(0.5 + levels / 2) / 2) - 1, atol=0.05
    )


def test_skill_is_the_backtests_ratio_in_order(study):
    ratios = study.summary(HOSTILE)["crps_ratio"].sort_values()
    ax = plots.skill(study, baseline=HOSTILE)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(ratios.index)
    np.testing.assert_allclose([line.get_xdata()[0] for line in ax.lines[2::2]], ratios)


def test_parameters_are_found_by_their_dimensions_with_bands_from_draws_or_a_stated_sd(fit):
    member, years = fit.members[HOSTILE], fit.data.years
    draws = np.random.default_rng(0).normal(size=(2, 50, years.size))
    sampled = xr.Dataset({"my_index": (("chain", "draw", "year"), draws), "scalar": 1.0}, {"year": years})
    (ax,) = plots.parameters(replace(member, posterior=sampled))
    assert ax.get_title("left") == "My index"
    np.testing.assert_allclose(band(ax, 0), np.quantile(draws[..., -1], [0.05, 0.95]))

    (ax,) = plots.parameters(replace(member, posterior=sampled.isel(draw=slice(8))))
    few = draws[:, :8, -1]
    np.testing.assert_allclose(band(ax, 0), stats.norm(few.mean(), few.std()).interval(0.9))

    ones = ("year", "factor"), np.ones((years.size, 2))
    point = xr.Dataset({"trend": ones, "trend_sd": ones}, {"year": years}).expand_dims(chain=1, draw=1)
    (ax,) = plots.parameters(replace(member, posterior=point))
    np.testing.assert_allclose(band(ax, 1), stats.norm(1, 1).interval(0.9))


def test_improvement_and_shocks_are_mapped_in_percent(fit):
    member, shape = fit.members[HOSTILE], fit.data.rates.shape
    parts = {"improvement": -np.log(0.97), "shock": np.log(1.2)}
    posterior = xr.Dataset(
        {name: fit.data.rates.copy(data=np.full(shape, size)) for name, size in parts.items()}
    )
    axes = plots.parameters(replace(member, posterior=posterior.expand_dims(chain=1, draw=1)))
    for ax, percent in zip(axes, (3, 20), strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array(), percent)


def test_period_indexes_get_a_panel_each(fit):
    years = fit.data.years
    index = np.outer([1, 100], np.arange(years.size))
    posterior = xr.Dataset({"period": (("factor", "year"), index)}, {"factor": [1, 2], "year": years})
    axes = plots.parameters(replace(fit.members[HOSTILE], posterior=posterior.expand_dims(chain=1, draw=1)))
    assert [ax.get_title("left") for ax in axes] == ["Period index 1", "Period index 2"]
    np.testing.assert_allclose([ax.lines[-1].get_ydata() for ax in axes], index)


def test_a_wrong_argument_is_refused_with_its_remedy(fit, forecast, study):
    refusals = {
        "fit.forecast": lambda: plots.fan(fit),
        "up to 89": lambda: plots.fan(forecast, [30]),
        "same ages": lambda: plots.life_expectancy(forecast, data=old_ages().sel(age=slice(70, 80))),
        "Ensemble": lambda: plots.weights(fit.members[HOSTILE]),
        "fit.members": lambda: plots.parameters(fit),
        "one matplotlib Axes": lambda: plots.residuals(fit, ax=Figure()),
        "80 or 95": lambda: plots.coverage(study, level=0.95),
    }
    for remedy, call in refusals.items():
        with pytest.raises(sm.InputError, match=remedy):
            call()


def test_the_age_profile_has_the_median_of_each_year_asked_for(forecast):
    years = forecast.rates["year"].values[[0, -1]]
    observed, *medians = plots.age_profile(forecast, years).lines
    np.testing.assert_allclose(observed.get_ydata(), 1000 * forecast.fit.data.rates[:, -1])
    expected = 1000 * forecast.rates.sel(year=years).median("draw").T
    np.testing.assert_allclose([line.get_ydata() for line in medians], expected)
    with pytest.raises(sm.InputError, match="Choose among the forecast"):
        plots.age_profile(forecast, 1900)
