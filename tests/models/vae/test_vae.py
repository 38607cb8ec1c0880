"""The autoencoder against Monte Carlo, simulated truths and Japan."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stackmort as sm
from stackmort import (
    VAELC,
    ConvergenceWarning,
    InputError,
    StackmortWarning,
    UnsuitableDataError,
    VAESelection,
)
from stackmort.models.vae.network import walk_divergence
from stackmort.runtime.torch_runtime import tensor
from tests.models.vae.errors import squared_error
from tests.synthetic import from_arrays, gompertz_log_rates, population

pytestmark = pytest.mark.filterwarnings("ignore:The intervals of VAELC")

DATA = population()
SMALL = VAELC(encoder_width=5, decoder_width=3)
#: Half the work, where the intervals do not matter.
BARE = replace(SMALL, calibrate=False)


@cache
def rotating():
    """A fit to rates whose improvement moves from the young to the old, and the true log rates."""
    rng = np.random.default_rng(0)
    index = rng.normal(-0.025, 0.015, 40).cumsum()
    index -= index.mean()
    truth = -4 + index + 0.15 * np.outer(np.linspace(1, -1, 15), np.tanh(4 * index) ** 2)
    data = from_arrays(rng.poisson(1e6 * np.exp(truth)), 1e6, range(15), range(1970, 2010))
    return VAELC(calibrate=False).fit(data, seed=1), truth


def sampled_divergence(rng, mean, sd, gaps, start, drift, step_sd, size=400_000):
    """Draws of the latents, and log q - log p of each."""
    latent = rng.normal(mean, sd, (size, mean.size))
    prior = stats.norm.logpdf(np.diff(latent), gaps * drift, np.sqrt(gaps) * step_sd).sum(axis=1)
    prior += stats.norm.logpdf(latent[:, 0], start, step_sd)
    return latent, stats.norm.logpdf(latent, mean, sd).sum(axis=1) - prior


def test_the_divergence_is_the_monte_carlo_one_and_not_the_printed_one():
    mean, sd, gaps = np.array([0.3, -0.2, -1.5, -1.4]), np.array([0.1, 0.3, 0.5, 0.8]), np.array([1.0, 3, 1])
    sampled = sampled_divergence(np.random.default_rng(0), mean, sd, gaps, mean[0], -0.4, 0.6)[1]
    error = 4 * sampled.std() / np.sqrt(sampled.size)
    ours = walk_divergence(*map(tensor, (mean, sd, gaps, -0.4, 0.6))).item()
    assert ours == pytest.approx(sampled.mean(), abs=error)
    misprint = np.log(sd[1:] / sd[:-1]).sum()
    assert misprint > 20 * error


@pytest.mark.parametrize("counts", [True, False])
def test_the_bound_is_the_monte_carlo_one_of_the_networks_that_are_reported(counts):
    data = population(ages=range(60, 64), years=range(2000, 2008), exposure=5000.0)
    deaths = data.deaths.values.copy()
    deaths[1, 2] = deaths[:, 4] = np.nan
    data = from_arrays(deaths, 5000.0, data.ages, data.years)
    with pytest.warns(StackmortWarning):
        fit = replace(BARE, max_steps=4).fit(
            data if counts else sm.MortalityData.from_rates(data.rates), seed=1
        )
    found = {name: values.values for name, values in fit.posterior.squeeze().drop_sel(year=2004).items()}

    walk = (np.array([1, 1, 1, 2, 1, 1]), found["latent"][0], found["drift"], found["step_sd"])
    rng = np.random.default_rng(0)
    latent, divergence = sampled_divergence(rng, found["latent"], found["latent_sd"], *walk, size=20_000)
    hidden = np.tanh(latent[..., None] * found["hidden_weight"] + found["hidden_bias"])
    log_rates = hidden @ found["output_weight"] + latent[..., None] * found["linear_weight"]
    # With counts, the fit reports the log-normal factor that is like the gamma one.
    log_rates += found["age_level"] + found["output_bias"] + counts * found["noise_sd"] ** 2 / 2
    deaths, shape = np.delete(deaths, 4, axis=1).T, 1 / np.expm1(found["noise_sd"] ** 2)
    if counts:
        each = stats.nbinom.logpmf(deaths, shape, shape / (shape + 5000 * np.exp(log_rates)))
    else:
        each = stats.norm.logpdf(np.log(deaths / 5000), log_rates, found["noise_sd"])
    sampled = np.nansum(each, axis=(1, 2)) - divergence
    assert fit.diagnostics.figures["elbo"] == pytest.approx(
        sampled.mean(), abs=4 * sampled.std() / np.sqrt(sampled.size)
    )


@pytest.mark.filterwarnings("ignore:The deaths vary")
def test_the_decoder_follows_a_changing_pattern_that_lee_carter_cannot():
    fit, truth = rotating()
    linear = sm.LeeCarterPoisson().fit(fit.data)
    ours, theirs = (np.abs(np.log(each.fitted_rates.values) - truth).mean() for each in (fit, linear))
    assert ours < 0.2 * theirs
    assert np.corrcoef(fit.posterior["latent"].values.ravel(), truth[7])[0, 1] > 0.999


def test_the_sensitivity_is_the_derivative_of_the_fitted_log_rates():
    fit, _ = rotating()
    moved = fit.posterior.assign(latent=fit.posterior["latent"] + 1e-6)
    nudged = sm.Fit(fit.model, fit.data, moved, fit.diagnostics, fit.seed)
    slopes = np.log(nudged.fitted_rates / fit.fitted_rates).values / 1e-6
    assert fit.posterior["sensitivity"].values[0, 0] == pytest.approx(slopes, abs=1e-4)


def test_each_ages_noise_is_found_without_the_poisson_part():
    rng, ages, years = np.random.default_rng(0), range(40, 80), range(1970, 2010)
    noise_sd = np.repeat([0.02, 0.1], 20)
    log_rates = gompertz_log_rates([65] * 40, years) + rng.normal(0, noise_sd[:, None], (40, 40))
    data = from_arrays(rng.poisson(30_000 * np.exp(log_rates)), 30_000.0, ages, years)
    # A flexible decoder would take up part of the noise as well.
    rigid = replace(BARE, flexibility=0.01)
    found = rigid.fit(data, seed=1).posterior["noise_sd"].values.reshape(2, 20).mean(axis=1)
    assert found == pytest.approx([0.02, 0.1], abs=0.012)
    with pytest.warns(StackmortWarning, match="Without counts"):
        blind = rigid.fit(sm.MortalityData.from_rates(data.rates), seed=1)
    crude = np.sqrt(0.02**2 + (1 / data.deaths.values[:20]).mean())
    assert blind.posterior["noise_sd"].values[0, 0, :20].mean() == pytest.approx(crude, rel=0.15)


def test_a_population_that_is_mostly_zeros_gets_the_right_number_of_deaths():
    data = population(exposure=30.0, years=range(1970, 2010))
    assert (data.deaths == 0).mean() > 0.5
    expected = (SMALL.fit(data, seed=1).fitted_rates * data.exposure).sum("year")
    assert expected.values == pytest.approx(data.deaths.sum("year").values, rel=0.03)


def test_missing_years_lie_on_the_walks_bridge():
    found = BARE.fit(DATA.exclude_years([2000, 2008, 2009]), seed=1).posterior.squeeze()
    latent, variance, step = (
        found["latent"].to_series(),
        found["latent_sd"].to_series() ** 2,
        found["step_sd"].item(),
    )
    assert latent[2000] == pytest.approx((latent[1999] + latent[2001]) / 2)
    assert variance[2000] == pytest.approx((variance[1999] + variance[2001]) / 4 + step**2 / 2)
    assert latent[2009] == pytest.approx(latent[2007] + 2 * found["drift"].item())
    assert variance[2009] == pytest.approx(variance[2007] + 2 * step**2)


def test_tanh_units_alone_level_off_and_say_so_while_the_linear_path_goes_on():
    fit, _ = rotating()
    with pytest.warns(StackmortWarning, match="level off"):
        plain = VAELC.paper(encoder_width=5, decoder_width=3, epochs=1500, learning_rate=4e-5).fit(
            fit.data, seed=1
        )
    ours, theirs = (
        np.diff(np.log(each.forecast(100, draws=400).rates.values[..., -20:])).mean() for each in (fit, plain)
    )
    assert ours == pytest.approx(-0.025, abs=0.005)
    assert theirs > -0.005


@pytest.mark.filterwarnings("ignore:Without counts")
@pytest.mark.parametrize("counts", [True, False])
def test_intervals_widen_by_what_the_held_out_years_show(counts):
    def added(data):
        fit = SMALL.fit(data if counts else sm.MortalityData.from_rates(data.rates), seed=1)
        return fit.posterior["step_error_sd"].mean().item()

    calm = population(ages=range(60, 66), years=range(1980, 2010), exposure=2e5)
    turned = sm.MortalityData(calm.deaths * np.exp(0.04 * (calm.years - 2000).clip(0)), calm.exposure)
    assert added(turned) > 2 * added(calm)


def test_without_calibration_the_median_is_the_same_and_the_fit_warns_of_its_intervals():
    data = DATA.exclude_years([2009])
    with pytest.warns(StackmortWarning, match="too narrow"):
        plain = BARE.fit(data, seed=1)
    fit = SMALL.fit(data, seed=1)
    xr.testing.assert_identical(fit.fitted_rates, plain.fitted_rates)
    ours, theirs = (np.log(each.forecast(5, draws=20_000).rates).var("draw") for each in (fit, plain))
    errors, ahead = fit.posterior.squeeze(), xr.DataArray(np.arange(2, 7), dims="year")
    added = errors.level_error_sd**2 + errors.step_error_sd**2 * ahead + (errors.trend_error_sd * ahead) ** 2
    assert (ours - theirs).values == pytest.approx(
        added.values * np.exp(2 * errors.scale_spread.item() ** 2), rel=0.12
    )


def test_five_years_are_too_few_for_a_trial_and_get_errors_of_a_usual_size():
    fit = SMALL.fit(DATA.sel(year=slice(2005, 2009)), seed=1)
    assert fit.posterior["step_error_sd"].mean().item() == pytest.approx(0.013, abs=0.002)


def test_selection_takes_the_least_median_error_on_the_last_years_and_refits(tmp_path):
    data = rotating()[0].data.sel(year=slice(1970, 1999))
    selection = VAESelection(widths=[(4, 3)], flexibility=[0.001, 1.0, 0.002], years=3, seeds=2)
    fit = replace(BARE, selection=selection).fit(data, seed=1)
    earlier = data.sel(year=slice(1970, 1996))
    rigid, flexible = (
        squared_error(replace(BARE, encoder_width=4, flexibility=one).fit(earlier, seed=1), data)
        for one in (0.001, 1.0)
    )
    assert flexible < rigid
    chosen = replace(BARE, encoder_width=4, flexibility=1.0).fit(data, seed=1)
    xr.testing.assert_identical(fit.fitted_rates, chosen.fitted_rates)
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.diagnostics.figures["flexibility"]) == (fit.model, 1.0)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
def test_training_makes_japans_forecast_far_better_than_lee_carters_and_its_intervals_hold(shared):
    files = (shared / f"data/hmd/JPN.{table}_1x1.txt" for table in ("Deaths", "Exposures"))
    data = sm.read(*files, sex="total").sel(age=slice(0, 99), year=slice(1961, 2018))
    fit, untrained, lee_carter = (
        model.fit(data.sel(year=slice(1961, 2000)), seed=1)
        for model in (VAELC(), VAELC(max_steps=1, calibrate=False), sm.LeeCarterSVD(exclude_shocks=False))
    )
    assert squared_error(fit, data) < min(
        0.8 * squared_error(untrained, data), 0.6 * squared_error(lee_carter, data)
    )
    assert sm.score(fit.forecast(18, draws=300), data)["cover95"] > 0.88


def test_a_fit_that_runs_out_of_steps_says_so():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not VAELC(max_steps=5).fit(DATA, seed=1).diagnostics.ok


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: VAELC(decoder_width=0), "decoder_width"),
        (lambda: VAELC(flexibility=-1), "flexibility"),
        (lambda: VAELC(calibrate="no"), "True or False"),
        (lambda: VAELC(selection=True), "VAESelection"),
        (lambda: VAESelection(widths=[10, 20]), "pairs"),
        (lambda: VAELC(selection=VAESelection(flexibility=[-1])), "flexibility must be a positive"),
        (lambda: VAESelection(seeds=0), "seeds"),
        (lambda: VAESelection(epochs=5000), "list of candidates"),
        (lambda: VAELC(epochs=100), "epochs has no effect"),
        (lambda: VAELC.paper(flexibility=2), "flexibility has no effect"),
    ],
)
def test_wrong_options_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_selection_needs_years_to_spare():
    with pytest.raises(UnsuitableDataError, match="at least 10 years"):
        VAELC(selection=VAESelection()).fit(DATA.sel(year=slice(2002, 2009)))
