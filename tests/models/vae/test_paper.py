"""The paper's autoencoder against its printed loss, and against simulated truth."""

import numpy as np
import pytest
import torch

import stackmort as sm
from stackmort.models.vae.observations import LogRates
from stackmort.models.vae.paper import PaperAutoencoder
from stackmort.models.vae.selection import squared_error
from tests.synthetic import from_arrays, population

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")


def printed_loss(w, log_rates, years, noise):
    """Equation (5.3), term by term. A year with no data is a longer step, and a missing cell is left out."""
    total, known = 0, log_rates.isfinite()
    filled = log_rates.where(known, (log_rates.roll(1, 0) + log_rates.roll(-1, 0)) / 2)
    for draws in noise:
        latent, last_year = w["start"] - w["drift"], years[0] - 1
        for x, seen, year, draw in zip(filled, known, years, draws, strict=True):
            encoded = torch.tanh((x - w["level"]) @ w["encoder_weight"] + w["encoder_bias"])
            mean, log_sd = encoded @ w["latent_weight"] + w["latent_bias"]
            sd, step_sd = log_sd.exp(), w["log_step_sd"].exp() * (year - last_year) ** 0.5
            total += ((mean - (w["drift"] * (year - last_year) + latent)) ** 2 + sd**2) / (2 * step_sd**2)
            total -= (sd / step_sd).log() + 0.5
            latent, last_year = mean + sd * draw, year
            hidden = torch.tanh(latent * w["hidden_weight"][0] + w["hidden_bias"])
            decoded = w["level"] + hidden @ w["output_weight"] + w["output_bias"]
            total -= torch.distributions.Normal(decoded, w["log_noise_sd"].exp()).log_prob(x)[seen].sum()
    return total / len(noise)


def test_the_loss_and_its_gradient_are_those_of_the_printed_equation():
    deaths = population(ages=range(60, 64), years=range(2000, 2008)).deaths.values.copy()
    deaths[1, 2] = deaths[:, 5] = np.nan
    seen = LogRates(sm.MortalityData.from_rates(from_arrays(deaths, 5e4, range(4), range(8)).rates))
    networks, rng = PaperAutoencoder(seen, 5, 3, seed=1), np.random.default_rng(0)
    networks.weights = {name: w + rng.normal(0, 0.3, w.shape) for name, w in networks.weights.items()}
    noise = rng.standard_normal((3, 7))
    loss, gradient = networks.loss_and_gradient(noise)

    weights = {name: torch.tensor(values, requires_grad=True) for name, values in networks.weights.items()}
    expected = printed_loss(weights, torch.tensor(np.log(np.delete(deaths, 5, 1).T / 5e4)), seen.years, noise)
    expected.backward()
    assert loss == pytest.approx(expected.item(), rel=1e-5)
    assert gradient.keys() == weights.keys()
    for name, weight in weights.items():
        assert gradient[name] == pytest.approx(weight.grad.numpy(), rel=1e-4, abs=1e-4), name


def test_gradient_descent_learns_the_rates_their_trend_and_the_noise_that_is_not_poisson():
    rng = np.random.default_rng(0)
    truth = -4 + np.outer(np.linspace(1.5, 0.5, 20), rng.normal(-0.03, 0.01, 30).cumsum())
    deaths = rng.poisson(15_000 * np.exp(truth + rng.normal(0, 0.06, truth.shape)))
    model = sm.VAELC.paper(encoder_width=10, decoder_width=10, epochs=6000, learning_rate=4e-5)
    fit = model.fit(from_arrays(deaths, 15_000.0, range(20), range(1980, 2010)), seed=1)
    assert np.abs(np.log(fit.fitted_rates.values) - truth).mean() < 0.04
    assert fit.posterior["noise_sd"].mean().item() == pytest.approx(0.06, abs=0.015)
    assert np.diff(np.log(fit.forecast(3).rates.values)).mean() == pytest.approx(-0.025, abs=0.012)
    assert not fit.posterior["linear_weight"].any()
    assert fit.posterior["drift_sd"] == 0
    assert any("too narrow" in note for note in fit.diagnostics.notes)


def test_it_reaches_the_papers_error_on_japan(shared):
    data = sm.read(*sorted(shared.glob("data/hmd/JPN.*")), sex="total").sel(
        age=slice(0, 99), year=slice(1961, 2018)
    )
    assert squared_error(sm.VAELC.paper().fit(data.sel(year=slice(None, 2000)), seed=4), data) < 3.04


def test_selection_chooses_the_epochs_and_the_learning_rate(tmp_path):
    selection = sm.VAESelection(
        widths=[(4, 4)], epochs=[1, 500], learning_rates=[1e-9, 1e-4], years=3, seeds=1
    )
    fit = sm.VAELC.paper(selection=selection).fit(population(), seed=1)
    assert (fit.diagnostics.figures["epochs"], fit.diagnostics.figures["learning_rate"]) == (500, 1e-4)
    fit.save(tmp_path / "fit.nc")
    assert sm.load(tmp_path / "fit.nc").model == fit.model


def test_a_descent_that_diverges_names_the_remedy():
    with pytest.raises(sm.FitError, match="Lower learning_rate"):
        sm.VAELC.paper(learning_rate=1.0).fit(population(), seed=1)
