"""The posterior mode of a population's scales, and the history of its shocks.

The Poisson likelihood is replaced by its quadratic expansion about the posterior mode of the log rates
(Laplace's method), so the filter integrates the whole field out. The scales are found by Newton steps on that
marginal likelihood, with its exact gradient and the average information for its curvature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.models.smooth_apc.ages import rough_log_rates
from stackmort.models.smooth_apc.kalman import Filter
from stackmort.models.smooth_apc.shocks import MEANS, Histories, Kinds, Shocks
from stackmort.models.smooth_apc.structure import Structure, variances

_MAX_STEPS, _MAX_SEARCHES = 200, 8
_MEMORY = 25.0  # years over which the volatility of the past turns into that of the present
_LONG = 70  # years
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

    def first_guess(self) -> Array:
        """The crude log rates, drawn toward their age's average where deaths are few."""
        rough = np.exp(rough_log_rates(self.structure.age))
        average = (self.deaths.sum(axis=0) + 1) / (self.exposure.sum(axis=0) + 1 / rough)
        return np.log((self.deaths + 2) / (self.exposure + 2 / average))

    def expand(self, log_rates: Array) -> tuple[Array, Array]:
        """The Gaussian values and their precisions that match the Poisson likelihood at `log_rates`."""
        expected = self.exposure * np.exp(log_rates)
        return log_rates + _per(self.deaths - expected, expected), expected

    def filter(self, log_scales: Array, log_rates: Array, kinds: Kinds) -> Filter:
        """Filter the expansion at `log_rates`, given the scales and a history of shocks."""
        system = self.structure.system(log_scales, self.remoteness)
        values, precision = self.expand(log_rates)
        return Filter(system, values - MEANS[kinds, None], precision, self.shocks.covariances[kinds])

    def search(self, log_scales: Array, log_rates: Array) -> Histories:
        """The likeliest histories of shocks, given the scales."""
        return self.shocks.search(self.structure.system(log_scales, self.remoteness), *self.expand(log_rates))


class Mode(NamedTuple):
    """The peak of the posterior given one history of shocks. `information` is its curvature in the scales."""

    log_scales: Array
    log_rates: Array
    information: Array
    log_posterior: float
    diagnostics: Diagnostics


def infer(population: Population, with_shocks: bool) -> tuple[Mode, Histories]:
    """Find the scales and the shocks together."""
    point = population.structure.prior_mean, population.first_guess()
    calm = np.zeros(len(population.deaths), np.int64)
    if not with_shocks:
        return find_mode(population, calm, *point), Histories(calm[None], np.ones(1), 0.0 * calm)
    if calm.size > _LONG:
        # So many years tell a volatile population from a run of shocks, and further climbs would only quibble
        # over remote epidemics.
        point = find_mode(population, calm, *point)[:2]
        histories = population.search(*point)
        return find_mode(population, histories.kinds[0], *point), histories

    # A run of shocks and a volatile population explain the same data, and each explanation holds on to
    # itself. So the climb starts from all the suspects, from the large ones, and from the pandemic's alone.
    suspects = population.search(*point).kinds[0]
    is_expected = population.shocks.suspected
    climbs: dict[bytes, tuple[Mode, Histories]] = {}
    for kinds in suspects, suspects * ((suspects > 1) | is_expected), suspects * is_expected:
        for _ in range(_MAX_SEARCHES):
            if kinds.tobytes() in climbs:
                break
            mode = find_mode(population, kinds, *point)
            histories = population.search(*(point := mode[:2]))
            climbs[kinds.tobytes()], kinds = (mode, histories), histories.kinds[0]
    return max(climbs.values(), key=lambda climb: climb[0].log_posterior)


def find_mode(population: Population, kinds: Kinds, log_scales: Array, log_rates: Array) -> Mode:
    """Climb from the given scales and log rates to the mode, with the shocks held fixed."""
    prior_mean, prior_precision = population.structure.prior_mean, population.structure.prior_precision

    def evaluate(at: Array) -> tuple[Filter, float]:
        filtered = population.filter(at, centre, kinds)
        return filtered, filtered.log_likelihood - (at - prior_mean) @ prior_precision @ (at - prior_mean) / 2

    moved, problems = np.inf, []
    for steps in range(1, _MAX_STEPS + 1):  # noqa: B007
        if moved > _RATE_TOLERANCE:
            centre = log_rates
            filtered, value = evaluate(log_scales)
        slope, information = scale_derivatives(population, filtered, log_scales)
        # Working in the log of a scale adds curvature where the data ask for a smaller one. With all of that,
        # a scale that the data hardly need creeps toward its mode for many steps.
        bending = np.diag(np.append(-2 * slope[:-1].clip(max=0), 0))
        information += prior_precision
        slope -= prior_precision @ (log_scales - prior_mean)
        step = np.linalg.solve(information + 0.4 * bending, slope)
        if (gain := float(slope @ step / 2)) > _GAIN_TOLERANCE:
            for share in 0.5 ** np.arange(8) / max(1, abs(step).max()):
                trial, trial_value = evaluate(log_scales + share * step)
                if trial_value > value:
                    log_scales = log_scales + share * step
                    filtered = trial
                    value = trial_value
                    break
        # A cell's pull is its precision times what the smoother leaves unexplained of its value.
        excess = population.deaths - (expected := population.expand(centre)[1])
        change = _per(excess - filtered.pulls(filtered.errors)[1], expected)
        log_rates = centre + change.clip(-2, 1)
        moved = float(abs(change).max())
        if moved <= _RATE_TOLERANCE and gain <= _GAIN_TOLERANCE:
            log_scales, value = log_scales + step, value + gain
            break
    else:
        problems.append(
            f"Its scales had not settled after {steps} Newton steps. "
            "Look for wrong cells in the data, or leave out ages with almost nobody in them."
        )
    beyond_expansion = population.deaths * centre - expected + _per(excess**2, expected) / 2
    value += float(beyond_expansion.sum()) + population.shocks.log_prior(kinds)
    diagnostics = Diagnostics({"newton_steps": steps, "remaining_gain": gain}, tuple(problems))
    return Mode(log_scales, log_rates, information + bending, value, diagnostics)


def scale_derivatives(population: Population, filtered: Filter, log_scales: Array) -> tuple[Array, Array]:
    """The gradient of the log likelihood in the log scales, and their average information.

    With V the covariance of all the values and p their pulls, the average information between scales i and j
    is (dV_i p)' V^-1 (dV_j p) / 2. It is never negative, and costs no pass over covariances.
    """
    structure, system, remoteness = population.structure, filtered.system, population.remoteness
    on_states, on_values = filtered.pulls(filtered.errors)
    weights = 2 * variances(log_scales)
    weights[-1] = 0
    # By (scale, year, state or age), what a change of each scale does to the disturbances' posterior means.
    later = on_states[1:] @ structure.innovation * weights[:, None, None]
    later[-1] = 2 * remoteness[:, None] * (on_states[1:] @ system.innovation)
    first = structure.start @ on_states[0] * weights[:, None]
    steps = np.concatenate([first[:, None], later * system.volatility[:, None]], axis=1)
    noises = on_values @ structure.noise * weights[:, None, None]
    changes = structure.loading @ system.accumulate(steps.transpose(1, 2, 0).copy())[1:]
    white = filtered.whiten(changes + noises.transpose(1, 2, 0)).reshape(-1, len(weights))

    # The gradient is (p' dV p - trace(V^-1 dV)) / 2.
    by_innovation = 0 * system.innovation
    by_noise = 0 * system.noise
    by_volatility = 0.0
    for ago, (on_state, on_value) in enumerate(filtered.curvatures(), 1):
        by_innovation += system.volatility[-ago] * on_state
        by_volatility += system.volatility[-ago] * remoteness[-ago] * np.vdot(on_state, system.innovation)
        by_noise += on_value
    traces = weights * (
        np.tensordot(structure.start, system.transition.transposed.carry(on_state))
        + np.tensordot(structure.innovation, by_innovation)
        + np.tensordot(structure.noise, by_noise)
    )
    traces[-1] = 2 * by_volatility
    return (filtered.errors.ravel() @ white - traces) / 2, white.T @ white / 2


def _per(table: Array, expected: Array) -> Array:
    """A table over the expected deaths, and zero in the cells that have no data."""
    return table / np.where(expected > 0, expected, np.inf)
