"""The paper's autoencoder against its printed loss, and against simulated truth."""

import numpy as np
import pytest
import torch

import stackmort as sm
from tests.models.vae.errors import squared_error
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


def test_training_is_gradient_descent_on_the_printed_equation():
    deaths = population(ages=range(60, 64), years=range(2000, 2008)).deaths.values.copy()
    deaths[1, 2] = deaths[:, 5] = np.nan
    data = sm.MortalityData.from_rates(from_arrays(deaths, 5e4, range(4), range(8)).rates)
    fit = sm.VAELC.paper(encoder_width=5, decoder_width=3, epochs=25, learning_rate=0.002).fit(data, seed=1)

    rng, log_rates = np.random.default_rng(1), torch.tensor(np.log(np.delete(deaths, 5, 1).T / 5e4))
    w = {
        "level": log_rates.nanmean(0),
        "log_noise_sd": np.zeros(4),
        "start": 0.0,
        "drift": 0.0,
        "log_step_sd": 0.0,
    }
    layers = {"encoder": (4, 5, 1), "latent": (5, 2, 1), "hidden": (1, 3, 0.1), "output": (3, 4, 0.3)}
    for name, (inputs, outputs, size) in layers.items():
        w[f"{name}_weight"] = size * rng.normal(0, inputs**-0.5, (inputs, outputs))
        w[f"{name}_bias"] = np.zeros(outputs)
    w = {name: torch.tensor(np.asarray(values), requires_grad=True) for name, values in w.items()}
    for _ in range(25):
        noise = rng.standard_normal((10, 7), np.float32)
        slopes = torch.autograd.grad(
            printed_loss(w, log_rates, [0, 1, 2, 3, 4, 6, 7], noise), list(w.values())
        )
        w = {
            name: (w[name] - 0.002 * slope).detach().requires_grad_()
            for name, slope in zip(w, slopes, strict=True)
        }

    w = {name: values.detach().numpy() for name, values in w.items()}
    found = fit.posterior.squeeze()
    last = np.tanh((log_rates[-1].numpy() - w["level"]) @ w["encoder_weight"] + w["encoder_bias"])
    mean, log_sd = last @ w["latent_weight"] + w["latent_bias"]
    pairs = [
        (found["latent"][-1], mean),
        (found["latent_sd"][-1], np.exp(log_sd)),
        (found["drift"], w["drift"]),
        (found["step_sd"], np.exp(w["log_step_sd"])),
        (found["noise_sd"], np.exp(w["log_noise_sd"])),
        (found["hidden_weight"], w["hidden_weight"][0]),
        (found["output_weight"], w["output_weight"]),
        (found["age_level"] + found["output_bias"], w["level"] + w["output_bias"]),
    ]
    for ours, theirs in pairs:
        assert ours.values == pytest.approx(theirs, abs=5e-6)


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
