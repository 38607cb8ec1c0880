"""Draws from the posterior, labelled for plotting and holding all that a forecast needs."""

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

    Draws come in mirrored pairs, so that a few dozen give accurate means.
    """
    rng = np.random.default_rng(seed)
    pairs = draws // 2
    offsets = _balanced_normals(rng, pairs) @ kalman.root(np.linalg.inv(mode.information)).T
    chosen = np.searchsorted(np.cumsum(histories.weights), (np.arange(pairs) + 0.5) / pairs)
    observations = population.expand(mode.log_rates)[0]
    years, ages = population.deaths.shape
    results = []
    for offset, kinds in zip(offsets, histories.kinds[chosen], strict=True):
        for_states = rng.standard_normal((years + 1, len(population.structure.transition)))
        for_cells = rng.standard_normal((3, years, ages))
        for sign in (1, -1):
            log_scales = mode.log_scales + sign * offset
            result = _draw(population, observations, log_scales, kinds, sign * for_states, sign * for_cells)
            results.append({**result, "shock_probability": histories.probability})
    variables = {
        name: (("chain", "draw", *dims), np.array([[result[name] for result in results]]))
        for name, dims in _DIMS.items()
    }
    cohorts = variables["cohort_effect"][1].shape[-1]
    coords = {
        "chain": [0],
        "draw": np.arange(draws),
        "part": list(SCALES),
        "age": data.ages,
        "year": data.years,
        "cohort": data.years[-1] - data.ages[0] - np.arange(cohorts)[::-1],
    }
    return xr.Dataset(variables, coords)


def unpack_states(posterior: xr.Dataset) -> tuple[Array, Array, Array]:
    """By draw: the log scales, and the mean and the covariance factor of the last year's state."""
    scales, means, packed = (
        posterior[name].values.reshape(-1, posterior[name].shape[-1])
        for name in ("scale", "state_mean", "state_factor")
    )
    factors = np.zeros((*means.shape, means.shape[1]))
    factors[:, *np.tril_indices(means.shape[1])] = packed
    return np.log(scales), means, factors


def _balanced_normals(rng: np.random.Generator, count: int) -> Array:
    """Standard normal (draw, scale), with exactly unit second moments if there are enough draws."""
    normals = rng.standard_normal((count, len(SCALES)))
    if count < len(SCALES):
        return normals
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    return np.sqrt(count) * left @ right


def _draw(
    population: Population,
    plain: kalman.Observations,
    log_scales: Array,
    kinds: Kinds,
    for_states: Array,
    for_cells: Array,
) -> dict[str, np.ndarray]:
    """One draw of the field: a draw from the prior, plus the smoothed gap between its values and the data."""
    structure, shocks, system = population.structure, population.shocks, population.system(log_scales)
    filtered = kalman.run_filter(system, shocks.allow_for(plain, kinds))
    steps = np.sqrt(system.volatility)[:, None] * (for_states[1:] @ kalman.root(system.innovation).T)
    steps = np.vstack([kalman.root(system.start) @ for_states[0], steps])
    shock = np.zeros_like(plain.values)
    for year in np.flatnonzero(kinds):
        shock[year] = kalman.root(shocks.covariances[kinds[year]]) @ for_cells[0, year]
    values = kalman.accumulate(system.transition, steps)[1:] @ system.loading.T + shock
    values += for_cells[1] @ kalman.root(system.noise).T
    values += for_cells[2] / np.sqrt(np.where(plain.precision > 0, plain.precision, 1))

    on_states, on_values = filtered.pulls(filtered.white_errors - filtered.whiten(values))
    states = kalman.accumulate(system.transition, steps + kalman.smoothed_steps(system, on_states))
    for year in np.flatnonzero(kinds):
        shock[year] += shocks.means[kinds[year]] + shocks.covariances[kinds[year]] @ on_values[year]
    part = {name: states[:, block] @ system.loading[:, block].T for name, block in structure.blocks.items()}
    underlying = part["level"] + part["cohort"]
    shock += part["fluctuation"][1:]
    cohorts = structure.blocks["cohort"]
    last = np.flatnonzero(plain.precision.any(axis=1))[-1]
    # Its mean, not this draw: its error offsets that of the level, which the forecast has already.
    pull = filtered.white_errors[last] @ filtered.whiteners[last]
    last_shock = shocks.means[kinds[last]] + shocks.covariances[kinds[last]] @ pull
    factor = kalman.root(filtered.covariance)
    return {
        "scale": np.exp(log_scales),
        "log_rate": (underlying[1:] + shock).T.astype(np.float32),
        "improvement": -np.diff(underlying, axis=0).T.astype(np.float32),
        "shock": shock.T.astype(np.float32),
        "last_shock": last_shock,
        "cohort_effect": _by_cohort(states[1:, cohorts][:, 2:] * structure.cohort_profile),
        "state_mean": filtered.mean,
        "state_factor": factor[np.tril_indices(len(factor))].astype(np.float32),
    }


def _by_cohort(effects: Array) -> Array:
    """The mean of (year, single age) effects along each diagonal, from the oldest cohort on."""
    years, ages = np.indices(effects.shape)
    cohort = (years - ages + effects.shape[1] - 1).ravel()
    return np.bincount(cohort, effects.ravel()) / np.bincount(cohort)
