"""The paper's network against its listing, and against simulated truth."""

import numpy as np
import pytest
import torch

import stackmort as sm
from stackmort.models.panel import network
from stackmort.models.panel.network import ScaledLogRates, imputed_rates
from stackmort.models.panel.populations import Populations
from stackmort.runtime.torch_runtime import isolated_torch
from tests.models.panel.panels import YEARS, median, panel, true_log_rates
from tests.synthetic import from_arrays

PANEL = panel()


def test_the_log_rates_are_the_listings_layers_and_a_sigmoid_with_nothing_added():
    populations = Populations.of(PANEL, {}, PANEL["A", "male"])
    row, age, column = np.indices((6, 12, 130)).reshape(3, -1)
    with isolated_torch(0):
        target, ours = ScaledLogRates(populations), network.Network([12, 3, 2], paper=True)
        year, labels = (
            torch.tensor(target.years[column]).float(),
            torch.tensor(np.array([age, row // 2, row % 2])),
        )
        ours(year[:500], labels[:, :500])  # moves the batch normalisation from its start
        output = ours.predict(year, labels)
    w = {name: values.numpy() for name, values in ours.state_dict().items()}
    # Country B, male, the fourth age, 60 years after the data.
    values = features = np.hstack([89 / 29, w["embeddings.0"][3], w["embeddings.1"][1], w["embeddings.2"][1]])
    for layer in range(5):
        values = np.hstack([features, values]) if layer == 4 else values
        values = np.maximum(w[f"hidden.{layer}.weight"] @ values + w[f"hidden.{layer}.bias"], 0)
        values = (values - w[f"norms.{layer}.running_mean"]) / np.sqrt(
            w[f"norms.{layer}.running_var"] + 0.001
        )
    share = 1 / (1 + np.exp(-(w["output.weight"] @ values + w["output.bias"]).item()))
    observed = np.log(np.concatenate([data.rates.values.ravel() for data in PANEL.values()]))
    log_rates = target.log_rates(output.numpy().reshape(6, 12, 130))
    assert log_rates[3, 3, 89] == pytest.approx(observed.min() + share * np.ptp(observed), abs=1e-4)

    cells = target.observed
    errors = log_rates.ravel()[cells] - np.log(imputed_rates(populations)[populations.exposure > 0])
    assert target.loss(output[cells], cells).item() == pytest.approx(
        np.mean((errors / np.ptp(observed)) ** 2), rel=1e-4
    )
    assert torch.equal(ours.masks.unique(), torch.tensor([0, 1 / 0.95]))


def test_a_zero_or_missing_rate_is_the_mean_over_the_countries_of_its_sex():
    deaths = {
        ("A", "male"): [[0, 1], [np.nan, 0]],
        ("B", "male"): [[2, np.nan], [3, np.nan]],
        ("C", "male"): [[4, 5], [0, 0]],
        ("C", "female"): [[9, 9], [9, 9]],
    }
    tables = {
        key: from_arrays(np.array(table, float), 10.0, [60, 61], [2000, 2001])
        for key, table in deaths.items()
    }
    rates = imputed_rates(Populations.of(tables, {}, tables["A", "male"]))
    assert 10 * rates[:2] == pytest.approx(np.array([[[3, 1], [3, 0]], [[2, 0], [3, 0]]]))


def test_the_papers_training_learns_each_populations_rates_and_carries_their_trend_on(tmp_path):
    with pytest.warns(sm.StackmortWarning, match="under half"):
        fits = sm.DeepLC.paper(epochs=8).fit(PANEL.sel(year=slice(None, 2004)), seed=1)
    for sex, level, drift in (("male", 0.4, -0.01), ("female", -0.1, -0.03)):
        fit, truth = fits["B", sex], true_log_rates(level, drift, years=YEARS)
        assert np.abs(np.log(fit.fitted_rates.values) - truth[:, :25]).mean() < 0.07
        assert np.abs(median(fit, 5) - truth[:, 25:]).mean() < 0.1
        assert not fit.posterior["level_correction"].any()
    fit.save(tmp_path / "fit.nc")
    assert np.array_equal(median(sm.load(tmp_path / "fit.nc"), 120), median(fit, 120))
