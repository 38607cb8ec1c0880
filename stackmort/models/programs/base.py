"""What a user's Stan and Pyro programs share: the way from their output to a forecast."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.counts import known_years, missing_years
from stackmort.core.fit import Fields, Fit
from stackmort.core.in_sample import arviz_tree, count_draws
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData

#: The names of what a program gives. Only the first is required.
FUTURE, FITTED, LIKELIHOOD = "future_log_rate", "log_rate", "log_lik"


@dataclass(frozen=True, eq=False, repr=False)
class ProgramFit(Fit):
    """The fit of a user's program."""

    #: What the program gave besides its posterior, such as its mean ``log_rate``.
    kept: xr.Dataset

    def to_arviz(self) -> xr.DataTree:
        rows = np.arange(count_draws(self.posterior))
        likelihood = self.model.pointwise(self, rows).get(LIKELIHOOD)
        return arviz_tree(self.data, self.posterior, None, self.seed, likelihood)

    def save_parts(self, tree: xr.DataTree) -> None:
        tree["kept"] = xr.DataTree(self.kept)


@dataclass(frozen=True, kw_only=True, repr=False)
class Program(MortalityModel):
    """A model that a user wrote in another language.

    The program is not shown the missing years at the end of the data. It forecasts them instead, so it may
    take its last year to be a real one.
    """

    label: str = ""

    is_shipped: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return self.label

    @abstractmethod
    def generate(self, fit: ProgramFit, rows: NDArray[np.int64], horizon: int, seed: int) -> dict[str, Array]:
        """The program's output under these draws of the posterior, by (draw, ...)."""

    def pointwise(self, fit: ProgramFit, rows: NDArray[np.int64]) -> dict[str, Array]:
        """The same, with the likelihood of each cell if the program has it."""
        return self.generate(fit, rows, 1, fit.seed)

    def sample_log_rates(self, fit: Any, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        rows = np.resize(rng.permutation(count_draws(fit.posterior)), draws)
        missing = missing_years(fit.data)
        return self.generate(fit, rows, missing + horizon, int(rng.integers(2**31)))[FUTURE][..., missing:]

    def fitted_log_rates(self, fit: Any) -> Array | None:
        return fit.kept[FITTED].values if FITTED in fit.kept else None

    def restore(self, fields: Fields, tree: xr.DataTree) -> Fit:
        return ProgramFit(*fields, tree["kept"].to_dataset())

    def described(self, language: str, text: str) -> str:
        """The description of a program with this text."""
        lines = "".join(f"\n    {line}".rstrip(" ") for line in text.strip().splitlines())
        return f"{self.name} is this {language} program::\n{lines}"


def shown(data: MortalityData) -> MortalityData:
    """The data up to their last year that has any."""
    return data.sel(year=slice(None, known_years(data)[-1]))


def fitted_part(data: MortalityData, output: dict[str, Array]) -> xr.Dataset:
    """The mean log rate in all the years of `data`, if the program's output has one."""
    if FITTED not in output:
        return xr.Dataset()
    means = np.hstack([output[FITTED].mean(axis=0), output[FUTURE].mean(axis=0)])
    return xr.Dataset({FITTED: (("age", "year"), means[:, : data.years.size])})
