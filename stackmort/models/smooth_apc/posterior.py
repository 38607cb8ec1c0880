"""Draws from the posterior, labelled for plotting and holding all that a forecast needs."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.smooth_apc import kalman
from stackmort.models.smooth_apc.constants import SCALES
from stackmort.models.smooth_apc.inference import Mode, Population
from stackmort.models.smooth_apc.shocks import Histories, Kinds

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
    rng = np.random.default_rng(seed)
    pairs = draws // 2
    offsets = _balanced_normals(rng, pairs) @ kalman.root(np.linalg.inv(mode.information)).T
    chosen = np.searchsorted(np.cumsum(histories.weights), (np.arange(pairs) + 0.5) / pairs)
    observations = population.expand(mode.log_rates)[0]
    results = []
    for log_scales, kinds in zip(mode.log_scales + offsets, histories.kinds[chosen], strict=True):
        filtered = kalman.run_filter(
            population.system(log_scales), population.shocks.allow_for(observations, kinds)
        )
        factor = kalman.root(filtered.covariance)
        shared = {
            "scale": np.exp(log_scales),
            "shock_probability": histories.probability,
            "state_mean": filtered.mean,
            "state_factor": factor[np.tril_indices(len(factor))].astype(np.float32),
        }
        fields = _mirrored_fields(population, observations, filtered, kinds, rng)
        results += [shared | field for field in fields]
    variables = {
        name: (("chain", "draw", *dims), np.array([[result[name] for result in results]]))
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


def _mirrored_fields(
    population: Population,
    plain: kalman.Observations,
    filtered: kalman.Filtered,
    kinds: Kinds,
    rng: np.random.Generator,
) -> Iterator[dict[str, np.ndarray]]:
    """Two draws of the field: plus or minus a draw from the prior, and its smoothed gap from the data."""
    structure, shocks, system = population.structure, population.shocks, filtered.system
    for_states = rng.standard_normal((kinds.size + 1, len(system.start)))
    for_cells = rng.standard_normal((3, *plain.values.shape))
    steps = np.sqrt(system.volatility)[:, None] * (for_states[1:] @ kalman.root(system.innovation).T)
    steps = np.vstack([kalman.root(system.start) @ for_states[0], steps])
    prior_shock = np.einsum("tab,tb->ta", kalman.root(shocks.covariances)[kinds], for_cells[0])
    values = kalman.accumulate(system.transition, steps)[1:] @ structure.loading.T + prior_shock
    values += for_cells[1] @ kalman.root(system.noise).T
    values += for_cells[2] / np.sqrt(np.where(plain.precision > 0, plain.precision, 1))
    white_values = filtered.whiten(values)

    last = np.flatnonzero(plain.precision.any(axis=1))[-1]
    # Its mean, not a draw: its error offsets that of the level, which the forecast has already.
    pull = filtered.white_errors[last] @ filtered.whiteners[last]
    last_shock = shocks.means[kinds[last]] + shocks.covariances[kinds[last]] @ pull

    for sign in (1, -1):
        on_states, on_values = filtered.pulls(filtered.white_errors - sign * white_values)
        states = kalman.accumulate(system.transition, sign * steps + kalman.smoothed_steps(system, on_states))
        part = {name: states[:, at] @ structure.loading[:, at].T for name, at in structure.blocks.items()}
        underlying, shock = part["level"] + part["cohort"], sign * prior_shock + part["fluctuation"][1:]
        shock += shocks.means[kinds, None] + np.einsum("tab,tb->ta", shocks.covariances[kinds], on_values)
        cohorts = states[1:, structure.blocks["cohort"]][:, 2:]
        yield {
            "log_rate": (underlying[1:] + shock).T.astype(np.float32),
            "improvement": -np.diff(underlying, axis=0).T.astype(np.float32),
            "shock": shock.T.astype(np.float32),
            "last_shock": last_shock,
            "cohort_effect": _by_cohort(cohorts * structure.cohort_profile),
        }


def _by_cohort(effects: Array) -> Array:
    """The mean of (year, single age) effects along each diagonal, from the oldest cohort on."""
    years, ages = np.indices(effects.shape)
    cohort = (years - ages + effects.shape[1] - 1).ravel()
    return np.bincount(cohort, effects.ravel()) / np.bincount(cohort)
