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

    def accumulate(self, steps: Array) -> Array:
        """Turn steps (year, state, ...), in place, into the states that start at the first and take them."""
        for year in range(1, len(steps)):
            steps[year] += self.transition @ steps[year - 1]
        return steps

    def smoothed_steps(self, on_states: Array) -> Array:
        """The posterior mean of the start and of each year's step, from their pulls."""
        later = self.intercept + self.volatility[:, None] * (on_states[1:] @ self.innovation)
        return np.vstack([self.start_mean + self.start @ on_states[0], later])


class Expected:
    """A year's state and values, given the `mean` and the `covariance` of the state of the year before."""

    def __init__(self, system: System, year: int, mean: Array, covariance: Array) -> None:
        self.mean = system.transition @ mean + system.intercept
        self.covariance = system.transition.carry(covariance)
        blas.daxpy(system.innovation.ravel(), self.covariance.ravel(), a=system.volatility[year])  # in place
        #: The covariance of the state with the values.
        self.cross = (system.loading @ self.covariance).T.copy()
        #: The mean and the covariance of the values.
        self.centre, self.spread = system.loading @ self.mean, system.loading @ self.cross + system.noise


class Surprise:
    """How far a year's values lie from what was expected."""

    def __init__(self, expected: Expected, values: Array, precision: Array, extra: Array) -> None:
        self._expected, self._root = expected, np.sqrt(precision)
        scaled = (expected.spread + extra) * self._root * self._root[:, None]
        scaled.flat[:: values.size + 1] += 1
        self._factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if failed:
            raise FitError(
                "SmoothAPC lost its numerical precision on these data. Check that deaths are counts and that "
                "exposures are person-years."
            )
        #: The values' errors, whitened so that they are independent with a variance of one.
        self.error = blas.dtrsv(self._factor, self._root * (values - expected.centre), lower=True)
        #: Without the terms that depend on the precisions alone.
        self.log_likelihood = -np.log(self._factor.diagonal()).sum() - self.error @ self.error / 2

    def corrected(self) -> tuple[Array, ...]:
        """The state's mean and covariance given the values, and the whitener and the gain of `Filter`."""
        whitener = lapack.dtrtri(self._factor, lower=True)[0] * self._root
        gain = blas.dtrmm(1.0, whitener, self._expected.cross.T, lower=True).T
        return (
            self._expected.mean + gain @ self.error,
            self._expected.covariance - gain @ gain.T,
            whitener,
            gain,
        )


class Filter:
    """A pass forward through the years' values, precisions and extra noise.

    `mean` and `covariance` are those of the last state. Each year has a whitener, which turns its errors into
    `errors` of unit variance, and a gain, which turns those into a correction of the state.
    """

    def __init__(self, system: System, *tables: Array) -> None:
        checkpoint()
        self.system, self.mean, self.covariance = system, system.start_mean, system.start
        self.log_likelihood, self.updates, errors = 0.0, [], []
        for year, seen in enumerate(zip(*tables, strict=True)):
            surprise = Surprise(Expected(system, year, self.mean, self.covariance), *seen)
            self.mean, self.covariance, *update = surprise.corrected()
            self.log_likelihood += surprise.log_likelihood
            self.updates.append(update)
            errors.append(surprise.error)
        self.errors = np.array(errors)

    def whiten(self, deviations: Array) -> Array:
        """The white errors of other (year, age, ...) values, given as deviations from their prior mean."""
        state: Array = np.zeros((len(self.mean), *deviations.shape[2:]))
        errors = np.empty_like(deviations)
        for year, (whitener, gain) in enumerate(self.updates):
            errors[year] = whitener @ (deviations[year] - self.system.loading @ state)
            state = self.system.transition @ (state + gain @ errors[year])
        return errors

    def pulls(self, errors: Array) -> tuple[Array, Array]:
        """The gradient of the log likelihood in the mean of each state, from the start on, and each value.

        A disturbance's posterior mean is its prior covariance times its pull.
        """
        on_states = np.zeros((len(errors) + 1, len(self.mean)))
        on_values = np.empty_like(errors)
        for year, (whitener, gain) in reversed(list(enumerate(self.updates))):
            on_values[year] = (errors[year] - on_states[year + 1] @ gain) @ whitener
            on_states[year + 1] += self.system.loading.transposed @ on_values[year]
            on_states[year] = self.system.transition.transposed @ on_states[year + 1]
        return on_states, on_values

    def curvatures(self) -> Iterator[tuple[Array, Array]]:
        """From the last year back, minus the Hessians that go with its two `pulls`."""
        loading = self.system.loading.transposed
        on_state = np.zeros_like(self.covariance)
        for whitener, gain in reversed(self.updates):
            on_errors = gain @ whitener
            carried = on_state @ on_errors
            on_value = whitener.T @ whitener + on_errors.T @ carried
            half = loading @ (loading @ on_value / 2 - carried).T.copy()
            on_state += half + half.T
            yield on_state, on_value
            on_state = self.system.transition.transposed.carry(on_state)


def root(covariance: Array) -> Array:
    """A lower triangular factor of a covariance, or of a stack of them, that may be singular."""
    return np.linalg.cholesky(covariance + np.eye(covariance.shape[-1]) * (1e-10 * covariance + 1e-13))
