"""The posterior mode of a population's scales, and the history of its shocks.

The Poisson likelihood is replaced by its quadratic expansion about the posterior mode of the log rates
(Laplace's method), so the filter integrates the whole field out. The scales are found by Newton steps on that
marginal likelihood, with its exact gradient and the average information for its curvature.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc import kalman
from stackmort.models.smooth_apc.kalman import Filtered, Observations
from stackmort.models.smooth_apc.shocks import Histories, Kinds, Shocks, search
from stackmort.models.smooth_apc.structure import Structure, variances

MAX_STEPS = 200
_MAX_SEARCHES = 8
_MEMORY = 25.0  # years over which the volatility of the past turns into that of the present
_LONG = 70  # years
_NEARBY = 1.0  # in posterior standard deviations of the scales
_GAIN_TOLERANCE = 0.05  # in log posterior; a Newton step that gains less is the last, and is taken on trust
_RATE_TOLERANCE = 0.02  # in log rate; the expansion is then wrong by half its square


@dataclass(frozen=True)
class Population:
    """Deaths and exposures by (year, age), both zero where a cell is not observed, and their model."""

    deaths: Array
    exposure: Array
    structure: Structure
    shocks: Shocks

    @property
    def remoteness(self) -> Array:
        """For each year: zero from the last one with data, and rising to one long before."""
        ago = np.flatnonzero(self.exposure.any(axis=1))[-1] - np.arange(len(self.exposure))
        return -np.expm1(-ago.clip(0) / _MEMORY)

    def system(self, log_scales: Array) -> kalman.System:
        """The Gaussian system at these scales."""
        return self.structure.system(log_scales, self.remoteness)

    def first_guess(self) -> Array:
        """The crude log rates, drawn toward their age's average where deaths are few."""
        rough = np.exp(axis.rough_log_rates(self.structure.age))
        average = (self.deaths.sum(axis=0) + 1) / (self.exposure.sum(axis=0) + 1 / rough)
        return np.log((self.deaths + 2) / (self.exposure + 2 / average))

    def expand(self, log_rates: Array) -> tuple[Observations, float]:
        """Gaussian observations that match the Poisson likelihood at `log_rates`, and the gap in its log."""
        expected = self.exposure * np.exp(log_rates)
        excess = np.divide(self.deaths - expected, expected, out=np.zeros_like(expected), where=expected > 0)
        gap = np.sum(self.deaths * log_rates - expected + expected * excess**2 / 2)
        return Observations(log_rates + excess, expected, np.zeros(len(expected))), float(gap)


@dataclass(frozen=True)
class Mode:
    """The peak of the posterior given one history of shocks. `information` is its curvature in the scales."""

    log_scales: Array
    information: Array
    log_rates: Array
    log_posterior: float
    steps: int
    remaining_gain: float
    converged: bool


def infer(population: Population, with_shocks: bool = True) -> tuple[Mode, Histories]:
    """Find the scales and the shocks together."""
    point = population.structure.prior_mean, population.first_guess()
    calm = np.zeros(len(population.deaths), np.int64)
    if not with_shocks:
        return find_mode(population, calm, *point), Histories(calm[None], np.ones(1), 0.0 * calm)

    def searched(log_scales: Array, log_rates: Array) -> Histories:
        return search(population.system(log_scales), population.expand(log_rates)[0], population.shocks)

    if calm.size > _LONG:
        # So many years tell a volatile population from a run of shocks, and further climbs would only quibble
        # over remote epidemics.
        mode = find_mode(population, calm, *point)
        histories = searched(mode.log_scales, mode.log_rates)
        return find_mode(population, histories.kinds[0], mode.log_scales, mode.log_rates), histories

    # A run of shocks and a volatile population explain the same data, and each explanation holds on to
    # itself. So the climb starts from all the suspects, from the large ones alone, and from none.
    suspects = searched(*point).kinds[0]
    climbs: dict[bytes, tuple[Mode, Histories]] = {}
    for kinds in suspects, suspects * (suspects > 1), calm:
        for _ in range(_MAX_SEARCHES):
            if kinds.tobytes() in climbs:
                break
            mode = find_mode(population, kinds, *point)
            point = mode.log_scales, mode.log_rates
            histories = _found_nearby(mode, climbs.values()) or searched(*point)
            climbs[kinds.tobytes()], kinds = (mode, histories), histories.kinds[0]
    return max(climbs.values(), key=lambda climb: climb[0].log_posterior)


def _found_nearby(mode: Mode, climbs: Iterable[tuple[Mode, Histories]]) -> Histories | None:
    """The result of an earlier search, if the data can hardly tell its scales from those of `mode`."""
    for other, histories in climbs:
        gap = other.log_scales - mode.log_scales
        if gap @ mode.information @ gap < _NEARBY**2:
            return histories
    return None


def find_mode(population: Population, kinds: Kinds, log_scales: Array, log_rates: Array) -> Mode:
    """Climb from the given scales and log rates to the mode, with the shocks held fixed."""
    structure, shocks = population.structure, population.shocks

    def evaluate(at: Array) -> tuple[Filtered, float]:
        filtered = kalman.run_filter(population.system(at), observations)
        offset = at - structure.prior_mean
        return filtered, filtered.log_likelihood - float(offset @ structure.prior_precision @ offset) / 2

    moved, gain, steps = np.inf, np.inf, 0
    while (moved > _RATE_TOLERANCE or gain > _GAIN_TOLERANCE) and steps < MAX_STEPS:
        steps += 1
        if moved > _RATE_TOLERANCE:
            centre = log_rates
            plain, gap = population.expand(centre)
            observations = shocks.allow_for(plain, kinds)
            filtered, value = evaluate(log_scales)
        step, information, gain = newton_step(population, filtered, log_scales)
        if gain > _GAIN_TOLERANCE:
            for share in 0.5 ** np.arange(8) / max(1.0, float(np.abs(step).max())):
                trial, trial_value = evaluate(log_scales + share * step)
                if trial_value > value:
                    log_scales, filtered, value = log_scales + share * step, trial, trial_value
                    break
        # A cell's pull is its precision times what the smoother leaves unexplained of its value.
        seen, pulls = plain.precision > 0, filtered.pulls(filtered.white_errors)[1]
        change = np.where(seen, plain.values - pulls / np.where(seen, plain.precision, 1) - centre, 0)
        log_rates, moved = centre + np.clip(change, -2, 1), np.abs(change).max()
    converged = bool(moved <= _RATE_TOLERANCE and gain <= _GAIN_TOLERANCE)
    if converged:
        log_scales, value = log_scales + step, value + gain
    log_posterior = value + gap + shocks.log_prior(kinds)
    return Mode(log_scales, information, log_rates, log_posterior, steps, gain, converged)


def newton_step(population: Population, filtered: Filtered, log_scales: Array) -> tuple[Array, Array, float]:
    """The step toward the mode of the scales, the posterior's curvature, and what the step should gain."""
    structure = population.structure
    slope = scale_gradient(population, filtered, log_scales)
    information = scale_information(population, filtered, log_scales, slope)
    # With all of the bending, a scale that the data hardly need creeps toward its mode for many steps.
    curvature = information - 0.6 * _bending(slope)
    slope = slope - structure.prior_precision @ (log_scales - structure.prior_mean)
    step = np.linalg.solve(curvature, slope)
    return step, information, float(slope @ step / 2)


def scale_gradient(population: Population, filtered: Filtered, log_scales: Array) -> Array:
    """The gradient of the log likelihood in the log scales."""
    structure, system = population.structure, filtered.system
    on_states, on_values = filtered.pulls(filtered.white_errors)
    steps = on_states[1:]
    by_innovation = (steps.T * system.volatility) @ steps
    by_volatility = np.sum(steps @ system.innovation * steps, axis=1)
    by_noise = on_values.T @ on_values
    for year, on_state, on_value in filtered.curvatures():
        by_innovation -= system.volatility[year] * on_state
        by_volatility[year] -= np.vdot(on_state, system.innovation)
        by_noise -= on_value
    by_start = np.outer(on_states[0], on_states[0]) - system.transition.transposed.carry(on_state)
    gradient = variances(log_scales) * (
        np.tensordot(structure.start, by_start)
        + np.tensordot(structure.innovation, by_innovation)
        + np.tensordot(structure.noise, by_noise)
    )
    gradient[-1] = by_volatility @ (system.volatility * population.remoteness)
    return gradient


def scale_information(population: Population, filtered: Filtered, log_scales: Array, slope: Array) -> Array:
    """The curvature of the log posterior, given the `slope` of the log likelihood.

    With V the covariance of all the values and p their pulls, the average information between scales i and j
    is (dV_i p)' V^-1 (dV_j p) / 2. It is never negative, and costs no pass over covariances.
    """
    structure, system = population.structure, filtered.system
    on_states, on_values = filtered.pulls(filtered.white_errors)
    weights = 2 * variances(log_scales)
    weights[-1] = 0
    later = (on_states[1:] @ structure.innovation) * weights[:, None, None]
    later[-1] = 2 * population.remoteness[:, None] * (on_states[1:] @ system.innovation)
    first = (structure.start @ on_states[0]) * weights[:, None]
    steps = np.concatenate([first[:, None], later * system.volatility[:, None]], axis=1)
    states = kalman.accumulate(system.transition, np.ascontiguousarray(steps.transpose(1, 2, 0)))
    changes = structure.loading @ states[1:] + (on_values @ structure.noise).transpose(1, 2, 0) * weights
    white = filtered.whiten(changes).reshape(-1, len(weights))
    return white.T @ white / 2 + _bending(slope) + structure.prior_precision


def _bending(slope: Array) -> Array:
    """The curvature that working in the log of a scale adds, where the data ask for a smaller one."""
    return np.diag(np.append(np.maximum(-2 * slope[:-1], 0), 0))
