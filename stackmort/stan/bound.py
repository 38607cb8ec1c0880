"""What both engines do with a Stan program and its data."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import stanio

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData

#: Variables by name. Those of the sampler itself have Stan's names, which end in two underscores.
Draws = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Run:
    """One run of NUTS with a diagonal metric. A warm-up of under 150 iterations adapts only the step size."""

    chains: int
    draws: int
    #: The values of the parameters at which each chain starts. By default Stan draws them.
    starts: list[Draws] | None = None
    #: The inverse metric. By default it is one.
    metric: Array | None = None
    step_size: float = 1.0
    warmup: int = 0
    acceptance: float = 0.8
    max_depth: int = 10
    seed: int = 1
    #: Whether the program might decompose a matrix, as ours never does.
    may_decompose: bool = True


class Bound(ABC):
    """A program with its data. What Stan refuses is raised as a `RuntimeError`, in Stan's words."""

    #: The names in the program's parameters block.
    parameters: list[str]

    @abstractmethod
    def sample(self, run: Run) -> tuple[Draws, Array]:
        """Draws by (chain, draw, ...), and the inverse metric. Neither depends on the number of cores."""

    @abstractmethod
    def generate(self, draws: Draws, seed: int) -> Draws:
        """The generated quantities of draws by (draw, ...)."""

    def flattened(self, draws: Draws) -> Array:
        """The parameters as (draw, column), in Stan's order."""
        return np.hstack([draws[name].reshape(len(draws[name]), -1, order="F") for name in self.parameters])


def cells_of(data: MortalityData) -> dict[str, Any]:
    """The cells that have data, as a program receives them. Places are counted from one."""
    age, year = np.nonzero(data.observed.values)
    deaths = data.deaths.values[age, year]
    return {
        "n_ages": data.ages.size,
        "n_years": data.years.size,
        "n_cohorts": data.years.size + np.ptp(data.ages),
        "n_cells": age.size,
        "ages": data.ages,
        "age": age + 1,
        "year": year + 1,
        "cohort": year + data.ages[-1] - data.ages[age] + 1,
        # Whole numbers suit a program that declares them as integers too.
        "deaths": deaths if (deaths % 1).any() else deaths.astype(int),
        "exposure": data.exposure.values[age, year],
    }


def by_name(columns: Iterable[str], table: Any) -> Draws:
    """The variables in a table (..., column), whose columns have names such as ``level.1``."""
    return stanio.stan_variables(stanio.parse_header(",".join(columns)), table)
