"""A model fitted to a whole panel."""

import json
import warnings
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from stackmort.core import storage
from stackmort.core.fit import Fit, check_forecast, fit_from_tree
from stackmort.core.forecast import Forecast, JumpOff
from stackmort.core.joint import JointGenerator, Loadings, Place
from stackmort.core.panel_forecast import ByPopulation, PanelForecast
from stackmort.core.parallel import map_cores
from stackmort.core.sharing import learn_loadings
from stackmort.data.panel import Key
from stackmort.errors import InputError, StackmortWarning
from stackmort.files import PathLike

MAX_PANEL_VALUES = 1_000_000_000


class PanelFit(ByPopulation[Fit]):
    """What ``model.fit(panel)`` returns: a read-only mapping from ``(country, sex)`` to an ordinary `Fit`.

    Attributes
    ----------
    left_out
        The reason for each population that could not be fitted.
    """

    def __init__(self, fits: Mapping[Key, Fit], left_out: Mapping[Key, str]) -> None:
        super().__init__(fits, left_out)
        first = next(iter(fits.values()))
        self.model, self.seed = first.model, first.seed

    def forecast(
        self, horizon: int = 10, *, draws: int = 4000, seed: int | None = None, jump_off: JumpOff = "fitted"
    ) -> PanelForecast[Self]:
        """Forecast all the populations together, with the arguments of `Fit.forecast`.

        Each population's forecast has the distribution that it would have alone, and starts after its own
        last year. Draw k of a calendar year is the same future in all of them.
        """
        seed = self.seed if seed is None else seed
        ages = [fit.all_data.ages.size for fit in self.values()]
        check_forecast(horizon, draws, max(ages), seed, jump_off)
        if int(draws) * (cells := int(horizon) * sum(ages)) > MAX_PANEL_VALUES:
            raise InputError(
                f"{draws:,} draws of {self._count()} for {horizon} years is over the limit of "
                f"{MAX_PANEL_VALUES:,} values. Ask for at most {MAX_PANEL_VALUES // cells:,} draws, or "
                "fewer years."
            )
        for note in self._joint_notes():
            warnings.warn(note, StackmortWarning, stacklevel=2)
        self._loadings  # noqa: B018  (learned once, before the threads ask)
        forecasts = map_cores(lambda key: self._forecast_one(key, horizon, draws, seed, jump_off), list(self))
        return PanelForecast(dict(zip(self, forecasts, strict=True)), self)

    def save(self, path: PathLike) -> None:
        """Write every population's fit to one netCDF file that `stackmort.load` opens."""
        storage.write_tree(self._to_tree(), path)

    def __repr__(self) -> str:
        verdict = "converged" if all(fit.diagnostics.ok for fit in self.values()) else "NOT converged"
        return f"<PanelFit of {self.model!r}: {self._count()}, seed {self.seed}, {verdict}>"

    @cached_property
    def _loadings(self) -> Loadings:
        return learn_loadings(self)

    def _joint_notes(self) -> list[str]:
        """What a user must know before adding populations up."""
        apart = dict.fromkeys(name for fit in self.values() for name in fit._drawn_apart())
        return [
            f"{name} has no joint form, so its draws are made apart for each population. Their intervals "
            "are too narrow for a sum of populations, and too wide for a difference."
            for name in apart
            if len(self) > 1
        ]

    def _forecast_one(self, key: Key, horizon: int, draws: int, seed: int, jump_off: JumpOff) -> Forecast:
        """One population's part of the joint forecast. It needs no other part."""
        fit, row = self[key], list(self).index(key)
        loadings = {kind: matrix[row] for kind, matrix in self._loadings.items()}
        first_year = int(fit.data.years[-1]) + 1
        place = Place(seed, loadings, first_year, draws, np.arange(draws), tuple(self.values()))
        unshared = np.random.SeedSequence(seed, spawn_key=(0xF1, zlib.crc32(json.dumps(key).encode())))
        rng = JointGenerator.at(place, np.random.default_rng(unshared))
        return fit._forecast(horizon, draws, rng, seed, jump_off)

    def _with_fits(self, fits: Mapping[Key, Fit]) -> Self:
        """Other fits of the same populations, whose futures are joined as these are."""
        other = type(self)({key: fits[key] for key in self}, self.left_out)
        other._loadings = self._loadings
        return other

    def _to_tree(self) -> xr.DataTree:
        # Groups are numbered, because a country's name may hold characters that netCDF does not allow.
        children = {f"population_{index}": fit._to_tree() for index, fit in enumerate(self.values())}
        attrs = {
            "model": children["population_0"].attrs["model"],
            "populations": json.dumps(list(self)),
            "left_out": json.dumps(list(self.left_out.items())),
        }
        loadings = {kind: (("population", f"{kind}_factor"), rows) for kind, rows in self._loadings.items()}
        children["sharing"] = xr.DataTree(xr.Dataset(loadings))
        return xr.DataTree(xr.Dataset(attrs=attrs), children)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        fits = {
            (country, sex): fit_from_tree(tree.children[f"population_{index}"])
            for index, (country, sex) in enumerate(json.loads(tree.attrs["populations"]))
        }
        fit = cls(fits, {(country, sex): why for (country, sex), why in json.loads(tree.attrs["left_out"])})
        if "sharing" in tree.children:  # format 1 has none
            fit._loadings = {str(kind): rows.values for kind, rows in tree["sharing"].to_dataset().items()}
        return fit
