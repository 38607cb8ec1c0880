"""The Gaussian algebra of the latent state: a level, a trend that reverts to a drift, and that drift."""

from collections.abc import Iterator, Mapping

import numpy as np

from stackmort.arrays import Array

#: The prior spread of a drift, in units of the spread of its level's yearly change.
DRIFT_SD = 10.0


def condition_on_levels(
    mean: Array, covariance: Array, trend_share: float, persistence: float
) -> tuple[Array, Array]:
    """Extend one factor's Gaussian over its levels to (all levels, all trends, the drift)."""
    years, unit = np.arange(mean.size), np.eye(mean.size)
    prior = DRIFT_SD**2 + np.pad(trend_share * persistence ** np.abs(years[:, None] - years), (0, 1))
    with_changes = prior[:-2]
    gain = np.linalg.solve(with_changes[:, :-2] + (1 - trend_share) * unit[1:, 1:], with_changes).T
    from_levels = np.vstack([unit, gain @ np.diff(unit, axis=0)])
    unexplained = np.pad(prior - gain @ with_changes, (mean.size, 0))
    return from_levels @ mean, from_levels @ covariance @ from_levels.T + unexplained


def level_moments(found: Mapping[str, Array], horizon: int) -> Iterator[tuple[Array, Array]]:
    """For each year to come, the mean and the variance of each factor's level."""
    (mean, transition, step_sd), covariance = _dynamics(found), found["last_covariance"]
    for _ in range(horizon):
        mean, covariance = transition @ mean, transition @ covariance @ transition.mT + step_sd**2 * np.eye(3)
        yield mean[:, 0, 0], covariance[:, 0, 0]


def sample_levels(found: Mapping[str, Array], horizon: int, draws: int, rng: np.random.Generator) -> Array:
    """Paths of the future levels, (draw, year, factor)."""
    (mean, transition, step_sd), (values, vectors) = (
        _dynamics(found),
        np.linalg.eigh(found["last_covariance"]),
    )
    first, *later = rng.standard_normal((horizon + 1, len(mean), 3, draws))
    state, levels = mean + vectors * np.sqrt(values.clip(0))[:, None] @ first, []
    for noise in later:
        state = transition @ state + step_sd * noise
        levels.append(state[:, 0])
    return np.transpose(levels, (2, 0, 1))


def _dynamics(found: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """By factor: the last (level, trend, drift) as a column, the matrix that moves it on, and its steps."""
    mean = np.column_stack([found["level"][-1], found["trend"][-1], found["drift"]])
    step_sd = np.column_stack([found["level_step_sd"], found["trend_step_sd"], 0 * found["drift"]])
    transition = np.array([[[1, 1, 0], [0, kept, 1 - kept], [0, 0, 1]] for kept in found["persistence"]])
    return mean[..., None], transition, step_sd[..., None]
