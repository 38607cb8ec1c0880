"""The rules that turn what is known of the members into weights.

A built-in rule is one function under `_rule`, and its docstring is what the report says of it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.averaging import hierarchical
from stackmort.averaging.evidence import Evidence, lasting_covariance
from stackmort.averaging.hierarchical import Hierarchical
from stackmort.core.options import function_name
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.runtime.parallel import map_cores

#: A built-in rule's name, or a function from held-out log densities (cell, member) to weights by member.
Weighting = str | Hierarchical | Callable[[pd.DataFrame], Any]
#: In a cell, a member this far behind the best in log density has lost, and it matters little by how much.
_LOST = 2.0
_BATCH = 500  # replicates solved at once; few enough to stay in the processor's cache
_POOLED = "Stacking in which populations share their weights, as far as their held-out deaths allow."


@dataclass(frozen=True)
class Rule:
    """A way to weigh members, and the part of the `Evidence` that it cannot do without."""

    name: str
    description: str
    weigh: Callable[[Evidence], ArrayLike]
    needs: str = "members"

    def resampled(self, evidence: Evidence, replicates: int) -> Array:
        """The weights (replicate, member) when each member's log densities all move by a lasting error."""
        lpd, rng = evidence.lpd, np.random.default_rng(evidence.seed)
        behind = lpd.sub(lpd.max(axis=1), axis=0).clip(lower=-_LOST)
        errors = draw_normal(lasting_covariance(behind), replicates, rng)
        if self.name in ("stacking", "steady"):  # These solve many replicates at once.
            batches = np.array_split(errors, 1 + replicates // _BATCH)
            return np.vstack(map_cores(lambda some: self.weigh(replace(evidence, errors=some)), batches))
        return np.array([self.weigh(replace(evidence, lpd=lpd + error)) for error in errors])


RULES: dict[str, Rule] = {}


def _rule(name: str, needs: str = "members") -> Callable[[Callable[[Evidence], ArrayLike]], None]:
    def register(weigh: Callable[[Evidence], ArrayLike]) -> None:
        RULES[name] = Rule(name, weigh.__doc__ or "", weigh, needs)

    return register


@_rule("stacking", needs="lpd")
def _stacking(evidence: Evidence) -> ArrayLike:
    """The weights whose mixture gave the highest probability to the held-out deaths."""
    return best_mixture(evidence.lpd.to_numpy(), errors=evidence.errors)


@_rule("pseudo-bma", needs="lpd")
def _pseudo_bma(evidence: Evidence) -> ArrayLike:
    """In proportion to the probability that each model alone gave to all the held-out deaths."""
    return pseudo_bma_weights(evidence.lpd)


@_rule("pseudo-bma+", needs="lpd")
def _pseudo_bma_plus(evidence: Evidence) -> ArrayLike:
    """Pseudo-BMA, averaged over resamplings of the held-out years, which softens it."""
    return pseudo_bma_plus_weights(evidence.lpd, seed=evidence.seed)


@_rule("steady", needs="prior")
def _steady(evidence: Evidence) -> ArrayLike:
    """Stacking, pulled toward prior weights, because a few held-out years are weak evidence."""
    if evidence.lpd is None:
        return evidence.prior
    pseudo_counts = evidence.prior_strength * len(evidence.lpd) * evidence.prior[evidence.members].to_numpy()
    return best_mixture(evidence.lpd.to_numpy(), pseudo_counts, errors=evidence.errors)


@_rule("bma", needs="log_marginal_likelihood")
def _bma(evidence: Evidence) -> ArrayLike:
    """In proportion to each model's marginal likelihood on the fitted years."""
    return softmax(evidence.log_marginal_likelihood)


@_rule("equal")
def _equal(evidence: Evidence) -> ArrayLike:
    """The same for every model."""
    return np.full(len(evidence.members), 1 / len(evidence.members))


def as_rule(weighting: Weighting) -> Rule:
    """The built-in rule of that name, or a user's function as a rule."""
    if options := hierarchical.options_of(weighting):
        return Rule(hierarchical.rule_name(options), _POOLED, partial(_alone, options), "lpd")
    if not callable(weighting):
        require_choice("weighting", weighting, [*RULES, hierarchical.NAME])
        return RULES[str(weighting)]
    name = function_name(weighting)
    if name in {*RULES, hierarchical.NAME, "model", "weight"}:  # these head other columns of the same tables
        name += " (own)"

    def weigh(evidence: Evidence) -> Array:
        return _checked_weights(weighting(evidence.lpd.copy()), evidence.members, name)

    return Rule(name, "Your own rule, applied to the held-out log densities.", weigh, "lpd")


def _alone(options: Hierarchical, evidence: Evidence) -> Array:
    return hierarchical.mean_weights(hierarchical.learn_weights(options, [evidence])[0])


def draw_normal(covariance: Array, replicates: int, rng: np.random.Generator) -> Array:
    """Normal errors (replicate, member) about zero."""
    require_integer("replicates", replicates)
    variances, directions = np.linalg.eigh(covariance)
    # The symmetric root, unlike the directions themselves, is the same on every machine.
    root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
    return rng.standard_normal((replicates, len(root))) @ root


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


def pseudo_bma_weights(lpd: pd.DataFrame) -> pd.Series:
    """Weights in proportion to exp(sum_i lpd_ik). `lpd` is as for `stacking_weights`."""
    table = _checked(lpd)
    return _labelled(_softmax(table.to_numpy().sum(axis=0)), table)


def pseudo_bma_plus_weights(lpd: pd.DataFrame, *, replicates: int = 4000, seed: int = 0) -> pd.Series:
    """Pseudo-BMA weights averaged over a Bayesian bootstrap.

    Where the index of `lpd` has a level ``year``, whole years are reweighted; otherwise single cells are.
    """
    require_integer("replicates", replicates)
    table = _checked(lpd)
    totals = (
        table.groupby(level="year", sort=False).sum() if "year" in table.index.names else table
    ).to_numpy()
    counts = len(totals) * np.random.default_rng(seed).dirichlet(np.ones(len(totals)), replicates)
    possible = np.isfinite(totals).all(axis=0)
    scores = np.full((replicates, possible.size), -np.inf)
    scores[:, possible] = counts @ totals[:, possible]
    return _labelled(_softmax(scores).mean(axis=0), table)


def best_mixture(lpd: Array, pseudo_counts: ArrayLike = 0.0, errors: Array | None = None) -> Array:
    """Maximise sum_i log sum_k w_k exp(lpd_ik) + sum_k pseudo_counts_k log w_k on the simplex.

    The problem is concave, and its optimum usually has zeros, where optimisers of a softmax stall. This
    follows the central path of a log barrier by Newton steps, and ends within about 1e-8 of the optimum.
    Given `errors` (replicate, member), it finds for each row the weights of ``lpd + row``, less exactly.
    """
    density = np.exp(lpd - lpd.max(axis=1, keepdims=True))
    cells, members = density.shape
    tilts = np.ones((1, members)) if errors is None else np.exp(errors)
    pairs = (density[:, :, None] * density[:, None]).reshape(cells, -1)
    weights = np.full(tilts.shape, 1 / members)
    for barrier in 10.0 ** -np.arange(10) if errors is None else (1.0, 0.05):
        counts = np.broadcast_to(np.add(pseudo_counts, barrier), members)
        # With this linear term the unconstrained maximum lies on the simplex.
        total, moving = cells + counts.sum(), np.arange(len(weights))
        for _ in range(100):
            tilted = weights[moving] * tilts[moving]
            inverse = 1 / (tilted @ density.T)
            gradient = tilted * (inverse @ density) + counts - total * weights[moving]
            curvature = (
                (inverse**2 @ pairs).reshape(-1, members, members) * tilted[:, None] * tilted[..., None]
            )
            step = np.linalg.solve(curvature + np.diag(counts), gradient[..., None])[..., 0]
            weights[moving] *= 1 + step * 0.95 / np.maximum(np.abs(step).max(axis=1, keepdims=True), 0.95)
            if not (moving := moving[(gradient * step).sum(axis=1) >= 0.01 * barrier]).size:
                break
    weights[(weights < 1e-7) & (np.asarray(pseudo_counts) == 0)] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    return weights[0] if errors is None else weights


def _checked_weights(answer: Any, members: list[str], rule: str) -> Array:
    """A user's weights in the members' order, scaled to sum to one."""
    remedy = f"Return a Series with a weight of zero or more for each of {', '.join(members)}."
    try:
        labelled = isinstance(answer, pd.Series | Mapping)
        if np.isscalar(answer) or answer is None:
            raise TypeError
        weights = pd.Series(answer, index=None if labelled else members, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The rule {rule} returned a {type(answer).__name__}. {remedy}") from None
    if sorted(map(str, weights.index)) != sorted(members):
        raise InputError(f"The rule {rule} gave weights to {', '.join(map(str, weights.index))}. {remedy}")
    values = weights.rename(str)[members].to_numpy()
    if not (np.isfinite(values).all() and values.min() >= 0 and values.sum() > 0):
        raise InputError(f"The rule {rule} gave the weights {values.tolist()}. {remedy}")
    return values / values.sum()


def _softmax(scores: Array) -> Array:
    if not np.isfinite(scores).any(axis=-1).all():
        raise InputError(
            "Every member gives some cell a density of zero, so pseudo-BMA has no answer. Use stacking."
        )
    return softmax(scores, axis=-1)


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
