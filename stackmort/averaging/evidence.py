"""What a weighting rule may know of the members, and how little their held-out cells are worth."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stackmort.arrays import Array

#: What the prior of steady weights is worth, as a share of the validation cells. Cells are far from
#: independent, and more of them add little, so the prior grows with their number.
PRIOR_STRENGTH = 0.1


@dataclass(frozen=True)
class Evidence:
    """What a rule may use of one population. A part that the ensemble lacks is None."""

    members: list[str]
    seed: int = 0
    #: Held-out log densities (cell, member), indexed by (origin, age, year).
    lpd: Any = None
    #: Series by member.
    prior: Any = None
    log_marginal_likelihood: Any = None
    prior_strength: float = PRIOR_STRENGTH
    sex: str | None = None
    #: The population's size, as its mean deaths in a cell.
    deaths: float = 1.0
    #: When weights are resampled, what is added to the log densities, by (replicate, member).
    errors: Array | None = None


def lasting_covariance(table: pd.DataFrame) -> Array:
    """The covariance (member, member) of the change in the columns' means from one decade to the next.

    The errors that neighbouring cells share are taken to last, so that averaging over cells does not shrink
    them. `python -m benchmarks.hierarchical` checks that against the next decade.
    """
    errors = (table - table.mean()).to_numpy()
    variances, directions = np.linalg.eigh(neighbour_products(table.index, errors))
    return (directions * np.maximum(variances, 0)) @ directions.T + errors.T @ errors / len(errors) ** 2


def neighbour_products(cells: pd.Index, values: Array) -> Array:
    """The mean product (member, member) of `values` (cell, member) in neighbouring cells of one forecast.

    Chance in the deaths is independent between cells and drops out, which leaves the errors that they share.
    A cell's neighbours are the next age, the next year, and both. `cells` has (origin, age, year).
    """
    origin, age, year = (
        pd.factorize(cells.get_level_values(name), sort=True)[0] for name in ("origin", "age", "year")
    )
    grid = np.full((origin.max() + 1, age.max() + 2, year.max() + 2), -1)
    grid[origin, age, year] = np.arange(len(cells))
    others = np.concatenate([grid[origin, age + a, year + y] for a, y in ((1, 0), (0, 1), (1, 1))])
    ones = np.tile(np.arange(len(cells)), 3)[others >= 0]
    products = values[ones].T @ values[others[others >= 0]] / max(ones.size, 1)
    return (products + products.T) / 2
