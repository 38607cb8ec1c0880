"""Sums of loading[age] x index[year] terms, estimated by SVD or by nonlinear least squares."""

from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import checkpoint

MAX_SWEEPS = 2000
#: A fit has converged when a sweep lowers its loss by less than this share.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Factors:
    """level[age] + loadings[term, age] x indexes[term, year]. An index is NaN in a year with no data."""

    level: Array
    loadings: Array
    indexes: Array
    converged: bool = True

    @property
    def log_rates(self) -> Array:
        return self.level[:, None] + self.loadings.T @ self.indexes


def by_svd(table: Array, terms: int) -> Factors:
    """The leading terms of an (age, year) table. Each loading has length one and a positive sum."""
    known = np.isfinite(table[0])
    level = table[:, known].mean(axis=1)
    left = np.linalg.svd(table[:, known] - level[:, None], full_matrices=False)[0].T[:terms]
    loadings = np.zeros((terms, level.size))
    loadings[: len(left)] = left * np.where(left.sum(axis=1, keepdims=True) < 0, -1, 1)
    return given_loadings(table, loadings)


def given_loadings(table: Array, loadings: Array) -> Factors:
    """The least-squares level and indexes."""
    level = np.nanmean(table, axis=1)
    return Factors(level, loadings, np.linalg.pinv(loadings.T) @ (table - level[:, None]))


def common_table(tables: Array, weights: Array) -> Array:
    """The (age, year) table that fits best when each population has its own level at each age.

    With the same years for all, it is their weighted mean. Otherwise the mean would jump where one joins.
    `weights` is by (population, age).
    """
    known = np.isfinite(tables[:, 0]).astype(float)
    years = known.any(axis=0)
    known, tables = known[:, years], tables[..., years]
    within = known[:, :, None] * (np.eye(years.sum()) - (known / known.sum(axis=1, keepdims=True))[:, None])
    levels = np.nanmean(tables, axis=2)
    sums = np.einsum("pa,pay->ay", weights, np.nan_to_num(tables - levels[..., None]))
    normal = np.tensordot(weights.T, within, axes=1)
    # The normal equations leave a constant free, which the small ridge sets.
    ridge = 1e-9 * weights.sum(axis=0)[:, None, None] * np.eye(years.sum())
    path = np.linalg.solve(normal + ridge, sums[..., None])[..., 0]
    offsets = levels - (known @ path.T) / known.sum(axis=1, keepdims=True)
    result = np.full((len(path), years.size), np.nan)
    result[:, years] = path + np.average(offsets, axis=0, weights=weights)[:, None]
    return result


def by_gaussian_rates(tables: Array, loadings: Array, *, fixed: bool) -> list[Factors]:
    """Least squares of the rates themselves, for populations that share loadings, which may be `fixed`.

    Each sweep takes a Gauss-Newton step in the indexes, and then in the loadings and levels.
    """
    start = [given_loadings(table, loadings) for table in tables]
    level, indexes = np.array([fit.level for fit in start]), np.nan_to_num([fit.indexes for fit in start])
    known, rates = np.isfinite(tables), np.nan_to_num(np.exp(tables))

    def linearised() -> tuple[Array, Array, float]:
        fitted = known * np.exp(level[..., None] + loadings.T @ indexes)
        return fitted * (rates - fitted), fitted**2, float(((rates - fitted) ** 2).sum())

    def step(information: Array, score: Array, reach: float) -> Array:
        move = score / np.maximum(information, 1e-300)
        # The exponential makes a long step overshoot, so no log rate moves by more than a half.
        return move / np.maximum(1, 2 * np.abs(move) * reach)

    loadings, loss, converged = loadings.copy(), np.inf, False
    for _ in range(MAX_SWEEPS):
        checkpoint()
        for term, loading in enumerate(loadings):
            score, weight, _ = linearised()
            indexes[:, term] += step(loading**2 @ weight, loading @ score, np.abs(loading).max())
            if not fixed:
                (score, weight, _), index = linearised(), indexes[:, term, None]
                sums = ((weight * index**2).sum(axis=(0, 2)), (score * index).sum(axis=(0, 2)))
                loading += step(*sums, np.abs(index).max())
        score, weight, now = linearised()
        level += step(weight.sum(axis=2), score.sum(axis=2), 1)
        if converged := abs(loss - now) <= TOLERANCE * now + 1e-20:
            break
        loss = now
    indexes = np.where(known[:, :1], indexes, np.nan)
    return [Factors(row, loadings, index, converged) for row, index in zip(level, indexes, strict=True)]
