"""Draws from the posterior, labelled for plotting and holding all that a forecast needs."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.smooth_apc.constants import SCALES
from stackmort.models.smooth_apc.inference import Mode, Population
from stackmort.models.smooth_apc.kalman import root
from stackmort.models.smooth_apc.shocks import MEANS, Histories, Kinds

_DIMS = {
    "scale": ("part",),
    "log_rate": ("age", "year"),
    "improvement": ("age", "year"),
    "shock": ("age", "year"),
    "last_shock": ("age",),
    "shock_probability": ("year",),
    "cohort_effect": ("cohort",),
    "state_mean": ("state",),
    "state_factor": ("state_pair",),
}


def draw_posterior(
    data: MortalityData, population: Population, mode: Mode, histories: Histories, draws: int, seed: int
) -> xr.Dataset:
    """Draw scales, a history of shocks, and the field given both.

    Draws come in pairs that share their scales, and so one pass of the filter. A pair's fields mirror each
    other, and the scales are balanced about their mode, so that a few dozen draws give accurate means.
    """
    rng, pairs = np.random.default_rng(seed), draws // 2
    offsets = _balanced_normals(rng, pairs) @ root(np.linalg.inv(mode.information)).T
    chosen = np.searchsorted(histories.weights.cumsum(), (np.arange(pairs) + 0.5) / pairs)
    results = [
        result | {"shock_probability": histories.probability}
        for offset, kinds in zip(offsets, histories.kinds[chosen], strict=True)
        for result in _pair(population, mode.log_scales + offset, mode.log_rates, kinds, rng)
    ]
    variables = {
        name: (("chain", "draw", *dims), [[result[name] for result in results]])
        for name, dims in _DIMS.items()
    }
    coords = {
        "chain": [0],
        "draw": np.arange(draws),
        "part": list(SCALES),
        "age": data.ages,
        "year": data.years,
        "cohort": data.years[-1] - data.ages[0] - np.arange(results[0]["cohort_effect"].size)[::-1],
    }
    return xr.Dataset(variables, coords)


def _balanced_normals(rng: np.random.Generator, count: int) -> Array:
    """Standard normal (draw, scale) with a mean of exactly zero, and unit covariance if there are enough."""
    normals = rng.standard_normal((count, len(SCALES)))
    left, _, right = np.linalg.svd(normals - normals.mean(axis=0), full_matrices=False)
    rank = min(count - 1, len(SCALES))
    return np.sqrt(count * len(SCALES) / rank) * left[:, :rank] @ right[:rank]


def _pair(
    population: Population, log_scales: Array, log_rates: Array, kinds: Kinds, rng: np.random.Generator
) -> Iterator[dict[str, Array]]:
    """Two draws of the field: plus or minus a draw from the prior, and its smoothed gap from the data."""
    filtered = population.filter(log_scales, log_rates, kinds)
    precision = population.expand(log_rates)[1]
    structure, covariances, system = population.structure, population.shocks.covariances, filtered.system
    steps = rng.standard_normal((kinds.size + 1, len(system.start)))
    steps[0] = root(system.start) @ steps[0]
    steps[1:] = np.sqrt(system.volatility)[:, None] * steps[1:] @ root(system.innovation).T
    of_shock, of_noise, of_deaths = rng.standard_normal((3, *precision.shape))
    prior_shock = np.vecdot(root(covariances)[kinds], of_shock[:, None])
    noise = of_noise @ root(system.noise).T + of_deaths / np.sqrt(np.where(precision > 0, precision, 1))
    white = filtered.whiten(system.accumulate(steps.copy())[1:] @ structure.loading.T + prior_shock + noise)

    last = np.flatnonzero(precision.any(axis=1))[-1]
    # Its mean, not a draw: its error offsets that of the level, which the forecast has already.
    last_shock = (
        MEANS[kinds[last]] + filtered.errors[last] @ filtered.updates[last][0] @ covariances[kinds[last]]
    )
    factor = root(filtered.covariance)[np.tri(len(system.start), dtype=bool)]

    for sign in (1, -1):
        on_states, on_values = filtered.pulls(filtered.errors - sign * white)
        states = system.accumulate(sign * steps + system.smoothed_steps(on_states))
        part = {name: states[:, at] @ structure.loading[:, at].T for name, at in structure.blocks.items()}
        underlying = part["level"] + part["cohort"]
        shock = sign * prior_shock + part["fluctuation"][1:]
        shock += MEANS[kinds, None] + np.vecdot(covariances[kinds], on_values[:, None])
        yield {
            "scale": np.exp(log_scales),
            "log_rate": (underlying[1:] + shock).T.astype(np.float32),
            "improvement": -np.diff(underlying.T).astype(np.float32),
            "shock": shock.T.astype(np.float32),
            "last_shock": last_shock,
            "cohort_effect": _by_cohort(
                states[1:, -structure.cohort_profile.size :] * structure.cohort_profile
            ),
            "state_mean": filtered.mean,
            "state_factor": factor.astype(np.float32),
        }


def _by_cohort(effects: Array) -> Array:
    """The mean of (year, single age) effects along each diagonal, from the oldest cohort on."""
    years, ages = np.indices(effects.shape)
    cohort = (years - ages + effects.shape[1] - 1).ravel()
    return np.bincount(cohort, effects.ravel()) / np.bincount(cohort)
