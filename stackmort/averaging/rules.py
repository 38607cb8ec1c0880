"""The rules that turn members' validation densities into weights."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from stackmort.core.likelihood import Array
from stackmort.errors import InputError, require_integer

#: What the prior of steady weights is worth, as a share of the validation cells. See docs/recommended.md.
PRIOR_STRENGTH = 0.1


def stacking_weights(lpd: pd.DataFrame) -> pd.Series:
    """The weights whose mixture has the best log score: argmax over w of sum_i log sum_k w_k exp(lpd_ik).

    Parameters
    ----------
    lpd
        Log predictive densities, with a row for each cell and a column for each member. Rows that are
        wholly NaN are missing cells, and are left out. Identical members share their weight equally.
    """
    table = _checked(lpd)
    return _labelled(best_mixture(table.to_numpy()), table)


def steady_weights(lpd: pd.DataFrame, prior: pd.Series) -> pd.Series:
    """Bayesian stacking: the mode of the weights under a Dirichlet prior about `prior`.

    Cells are far from independent, and more of them add little, so the prior grows with their number.
    """
    table = _checked(lpd)
    return _labelled(best_mixture(table.to_numpy(), 1.0, _pseudo_counts(table, prior)), table)


def pseudo_bma_weights(lpd: pd.DataFrame) -> pd.Series:
    """Weights in proportion to exp(sum_i lpd_ik). `lpd` is as for `stacking_weights`."""
    table = _checked(lpd)
    return _labelled(_softmax(table.to_numpy().sum(axis=0)), table)


def pseudo_bma_plus_weights(lpd: pd.DataFrame, *, replicates: int = 4000, seed: int = 0) -> pd.Series:
    """Pseudo-BMA weights averaged over a Bayesian bootstrap.

    Where the index of `lpd` has a level ``year``, whole years are reweighted; otherwise single cells are.
    """
    table = _checked(lpd)
    totals = table.groupby(_units(table)).sum().to_numpy()
    possible = np.isfinite(totals).all(axis=0)
    scores = np.full((replicates, possible.size), -np.inf)
    scores[:, possible] = _bootstrap(len(totals), replicates, seed) @ totals[:, possible]
    return _labelled(_softmax(scores).mean(axis=0), table)


def resampled_weights(
    lpd: pd.DataFrame, rule: str, prior: pd.Series, *, replicates: int = 200, seed: int = 0
) -> pd.DataFrame:
    """The weights (replicate, member) of a rule under a Bayesian bootstrap of the years."""
    table = _checked(lpd)
    units, values = _units(table), table.to_numpy()
    importance = _bootstrap(units.max() + 1, replicates, seed)[:, units]
    importance /= importance.mean(axis=1, keepdims=True)
    if rule == "pseudo-bma":
        weights = _softmax(importance @ values)
    else:
        counts = _pseudo_counts(table, prior) * (rule == "steady")
        weights = np.array([best_mixture(values, each, counts) for each in importance])
    return pd.DataFrame(weights, columns=table.columns)


def best_mixture(lpd: Array, importance: ArrayLike = 1.0, pseudo_counts: ArrayLike = 0.0) -> Array:
    """Maximise sum_i importance_i log sum_k w_k exp(lpd_ik) + sum_k pseudo_counts_k log w_k on the simplex.

    The problem is concave, and its optimum usually has zeros, where optimisers of a softmax stall. This
    follows the central path of a log barrier by Newton steps, and ends within about 1e-8 of the optimum.
    """
    density = np.exp(lpd - lpd.max(axis=1, keepdims=True))
    cells, members = density.shape
    importance = np.broadcast_to(importance, cells)
    weights = np.full(members, 1 / members)
    for barrier in 10.0 ** np.arange(0, -10, -1):
        counts = np.broadcast_to(np.add(pseudo_counts, barrier), members)
        # With this linear term the unconstrained maximum lies on the simplex.
        total = importance.sum() + counts.sum()
        for _ in range(100):
            share = density * weights / (density @ weights)[:, None]
            gradient = importance @ share + counts - total * weights
            step = np.linalg.solve((share.T * importance) @ share + np.diag(counts), gradient)
            weights = weights * (1 + step * min(1.0, 0.95 / max(np.abs(step).max(), 1e-300)))
            if gradient @ step < 0.01 * barrier:
                break
    weights[(weights < 1e-7) & (np.asarray(pseudo_counts) == 0)] = 0
    return weights / weights.sum()


def _pseudo_counts(table: pd.DataFrame, prior: pd.Series) -> Array:
    return PRIOR_STRENGTH * len(table) * prior[table.columns].to_numpy()


def _softmax(scores: Array) -> Array:
    if not np.isfinite(scores).any(axis=-1).all():
        raise InputError(
            "Every member gives some cell a density of zero, so pseudo-BMA has no answer. Use stacking."
        )
    return softmax(scores, axis=-1)


def _units(table: pd.DataFrame) -> np.ndarray:
    if "year" in table.index.names:
        return pd.factorize(table.index.get_level_values("year"))[0]
    return np.arange(len(table))


def _bootstrap(units: int, replicates: int, seed: int) -> Array:
    require_integer("replicates", replicates)
    return units * np.random.default_rng(seed).dirichlet(np.ones(units), replicates)


def _labelled(weights: Array, table: pd.DataFrame) -> pd.Series:
    return pd.Series(weights, pd.Index(table.columns, name="model"), name="weight")


def _checked(lpd: pd.DataFrame) -> pd.DataFrame:
    try:
        table = pd.DataFrame(lpd).astype(float).dropna(how="all")
    except (TypeError, ValueError) as error:
        raise InputError(f"lpd must be a table of numbers, cells by members: {error}") from error
    if table.empty:
        raise InputError("lpd has no values. Give a row for each cell and a column for each member.")
    values = table.to_numpy()
    if (bad := np.argwhere(np.isnan(values) | (values == np.inf))).size:
        row, column = bad[0]
        raise InputError(
            f"lpd is {values[row, column]} for member {table.columns[column]} in row {table.index[row]}. "
            "Every member must be scored on the same cells; drop the row or the member."
        )
    if (impossible := np.flatnonzero(np.isinf(values).all(axis=1))).size:
        raise InputError(
            f"Every member gives row {table.index[impossible[0]]} a density of zero. Drop that row."
        )
    return table
