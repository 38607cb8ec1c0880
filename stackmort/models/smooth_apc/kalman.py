"""Filtering and smoothing of a linear Gaussian system, in time and memory linear in the years.

    state[0] ~ N(start_mean, start)                                            (the year before the data)
    state[t] = transition state[t - 1] + intercept + N(0, volatility[t] innovation)
    value[t] = loading state[t] + N(0, noise + extra[t]) + N(0, diag(1 / precision[t]))

Tables are (year, age). A precision of zero is a missing cell. The backward recursions are those of the
disturbance smoother, which needs no covariance of any year but the current one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.models.smooth_apc.blocks import Blocks
from stackmort.runtime.parallel import checkpoint


@dataclass(frozen=True)
class System:
    """The matrices in the equations above."""

    start_mean: Array
    start: Array
    intercept: Array
    innovation: Array
    volatility: Array
    noise: Array
    transition: Blocks
    loading: Blocks

    def predict(self, covariance: Array, year: int) -> Array:
        """The covariance of the state of `year`, from that of the year before."""
        moved = self.transition.carry(covariance)
        blas.daxpy(self.innovation.ravel(), moved.ravel(), a=self.volatility[year])  # adds in place
        return moved

    def observe(self, covariance: Array) -> tuple[Array, Array]:
        """Given a state's covariance, its covariance with the year's values, and theirs."""
        cross = np.ascontiguousarray((self.loading @ covariance).T)
        return cross, self.loading @ cross + self.noise


@dataclass(frozen=True)
class Observations:
    """Values, their precisions, and each year's `extra` noise covariance."""

    values: Array
    precision: Array
    extra: Array


@dataclass(frozen=True)
class Filtered:
    """What a forward pass leaves.

    `log_likelihood` omits the terms that depend on the precisions alone. `mean` and `covariance` are those
    of the last state. For each year, ``whiteners[t] @ error`` has unit variance, and `gains` turns that into
    a correction of the state.
    """

    system: System
    log_likelihood: float
    mean: Array
    covariance: Array
    whiteners: list[Array]
    gains: list[Array]
    white_errors: Array

    def whiten(self, deviations: Array) -> Array:
        """The white errors of other (year, age, ...) values, given as deviations from their prior mean."""
        state: Array = np.zeros((len(self.mean), *deviations.shape[2:]))
        errors = np.empty_like(deviations)
        for year, (whitener, gain) in enumerate(zip(self.whiteners, self.gains, strict=True)):
            state = self.system.transition @ state
            errors[year] = whitener @ (deviations[year] - self.system.loading @ state)
            state += gain @ errors[year]
        return errors

    def pulls(self, white_errors: Array) -> tuple[Array, Array]:
        """The gradient of the log likelihood in the mean of each state, from the start on, and each value.

        A disturbance's posterior mean is its prior covariance times its pull.
        """
        on_states = np.zeros((len(white_errors) + 1, len(self.mean)))
        on_values = np.empty_like(white_errors)
        pull: Array = np.zeros(len(self.mean))
        for year in reversed(range(len(white_errors))):
            on_values[year] = (white_errors[year] - pull @ self.gains[year]) @ self.whiteners[year]
            on_states[year + 1] = pull + self.system.loading.transposed @ on_values[year]
            pull = self.system.transition.transposed @ on_states[year + 1]
        on_states[0] = pull
        return on_states, on_values

    def curvatures(self) -> Iterator[tuple[int, Array, Array]]:
        """From the last year back: the year, and minus the Hessians that go with its two `pulls`."""
        back, loading = self.system.transition.transposed, self.system.loading.transposed
        on_state = np.zeros_like(self.covariance)
        for year in reversed(range(len(self.gains))):
            whitener = self.whiteners[year]
            gain = self.gains[year] @ whitener
            carried = on_state @ gain
            on_value = whitener.T @ whitener + gain.T @ carried
            half = loading @ np.ascontiguousarray((loading @ on_value / 2 - carried).T)
            on_state = on_state + half + half.T
            yield year, on_state, on_value
            on_state = back.carry(on_state)


@dataclass(frozen=True)
class Whitening:
    """A matrix W with W'W = (covariance + diag(1 / precision))^-1, kept as a triangular factor."""

    factor: Array
    root_precision: Array

    @classmethod
    def of(cls, covariance: Array, precision: Array) -> "Whitening":
        root = np.sqrt(precision)
        scaled = root[:, None] * covariance * root
        scaled.flat[:: len(root) + 1] += 1
        factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if failed:
            raise FitError(
                "SmoothAPC lost its numerical precision on these data. Check that deaths are counts and that "
                "exposures are person-years."
            )
        return cls(factor, root)

    @property
    def log_scale(self) -> float:
        """Its part of the log likelihood."""
        return -float(np.log(self.factor.diagonal()).sum())

    def matrix(self) -> Array:
        """W itself, which costs more than the factor did."""
        return lapack.dtrtri(self.factor, lower=True)[0] * self.root_precision

    def __matmul__(self, error: Array) -> Array:
        return blas.dtrsv(self.factor, self.root_precision * error, lower=True)


def gain_of(cross: Array, whitener: Array) -> Array:
    """``cross @ whitener.T``, which is cheaper for knowing that a whitener is triangular."""
    return blas.dtrmm(1.0, whitener, cross.T, lower=True).T


def run_filter(system: System, observations: Observations) -> Filtered:
    """Pass forward through the years."""
    checkpoint()
    mean, covariance, log_likelihood = system.start_mean, system.start, 0.0
    gains: list[Array] = []
    whiteners, errors = [], np.empty_like(observations.values)
    for year, (values, precision) in enumerate(zip(observations.values, observations.precision, strict=True)):
        mean, covariance = system.transition @ mean + system.intercept, system.predict(covariance, year)
        cross, spread = system.observe(covariance)
        whitening = Whitening.of(spread + observations.extra[year], precision)
        whitener = whitening.matrix()
        errors[year] = whitener @ (values - system.loading @ mean)
        gain = gain_of(cross, whitener)
        mean += gain @ errors[year]
        covariance -= gain @ gain.T
        log_likelihood += whitening.log_scale - errors[year] @ errors[year] / 2
        whiteners.append(whitener)
        gains.append(gain)
    return Filtered(system, float(log_likelihood), mean, covariance, whiteners, gains, errors)


def accumulate(transition: Blocks, steps: Array) -> Array:
    """The states (year, state, ...) that start at ``steps[0]`` and take one more of `steps` each year."""
    states = steps.copy()
    for year in range(1, len(states)):
        states[year] += transition @ states[year - 1]
    return states


def smoothed_steps(system: System, on_states: Array) -> Array:
    """The posterior mean of the start and of each year's step, from their pulls."""
    later = system.intercept + system.volatility[:, None] * (on_states[1:] @ system.innovation)
    return np.vstack([system.start_mean + system.start @ on_states[0], later])


def root(covariance: Array) -> Array:
    """A lower triangular factor of a covariance, or of a stack of them, that may be singular."""
    return np.linalg.cholesky(covariance + np.eye(covariance.shape[-1]) * (1e-10 * covariance + 1e-13))
