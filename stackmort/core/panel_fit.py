"""A model fitted to a whole panel."""

import json
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core import storage
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit, check_forecast, fit_from_tree, fit_to_tree
from stackmort.core.forecast import Forecast, JumpOff, draw_forecast
from stackmort.core.joint import Loadings, Place
from stackmort.core.mixture import Mixture
from stackmort.core.panel_forecast import ByPopulation, PanelForecast, gathered, names_of
from stackmort.core.plausibility import warn_of_doubts
from stackmort.core.predictive import OfModel, Predictive
from stackmort.core.sharing import learn_loadings, regions_notice
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.runtime.files import PathLike
from stackmort.runtime.parallel import map_cores

MAX_PANEL_VALUES = 1_000_000_000


class PanelFit(ByPopulation[Fit]):
    """What ``model.fit(panel)`` returns: a read-only mapping from ``(country, sex)`` to an ordinary `Fit`.

    Attributes
    ----------
    left_out
        The reason for each population that could not be fitted.
    """

    def __init__(
        self, fits: Mapping[Key, Fit], left_out: Mapping[Key, str], *, loadings: Loadings | None = None
    ) -> None:
        super().__init__(fits, left_out)
        first = next(iter(fits.values()))
        self.model, self.seed = first.model, first.seed
        if loadings is not None:
            self.loadings = loadings

    def forecast(
        self, horizon: int = 10, *, draws: int = 4000, seed: int | None = None, jump_off: JumpOff = "fitted"
    ) -> PanelForecast[Self]:
        """Forecast all the populations together, with the arguments of `Fit.forecast`.

        Each population's forecast has the distribution of ``fit[key].forecast()``, and starts after its own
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
        futures = PanelForecast(draw_jointly(self, dict.fromkeys(self, horizon), draws, seed, jump_off), self)
        warn_of_doubts(futures)
        return futures

    def reweighted(self, weighting: Any) -> "PanelFit":
        """An ensemble's fits under another rule, as `EnsembleFit.reweighted` gives for one population.

        Hierarchical weights are learned by all the populations together.
        """
        fits = self.model.reweigh_together(list(self.values()), weighting)
        return PanelFit(dict(zip(self, fits, strict=True)), self.left_out)

    def with_fits(self, fits: Mapping[Key, Fit]) -> "PanelFit":
        """The same panel with these fits of its populations, whose futures are shared as before."""
        return PanelFit(fits, self.left_out, loadings=vars(self).get("loadings"))

    @property
    def diagnostics(self) -> Diagnostics:
        """The problems and the notes of all the populations, each once."""
        left_out = [
            f"Left out: {names_of(key for key in self.left_out if self.left_out[key] == why)}. {why}"
            for why in dict.fromkeys(self.left_out.values())
        ]
        # Regions that are forecast as countries are told of `Relative`.
        parts = (part for fit in self.values() for part in fit.distribution().each(Predictive))  # type: ignore[type-abstract]
        if (notice := regions_notice(self)) and all(isinstance(part, OfModel | Mixture) for part in parts):
            left_out.append(notice)
        problems = gathered(self, lambda fit: fit.diagnostics.problems)
        return Diagnostics({}, problems, (*left_out, *gathered(self, lambda fit: fit.diagnostics.notes)))

    @property
    def weights(self) -> pd.DataFrame:
        """An ensemble's weights, with a row for each population and sex, and a column for each member."""
        if not hasattr(next(iter(self.values())), "weights"):
            raise AttributeError(f"{self.model.name} has no weights. Only an Ensemble has.")
        rows = pd.DataFrame({key: fit.weights for key, fit in self.items()}).T  # type: ignore[attr-defined]
        return rows.fillna(0.0).rename_axis(index=["population", "sex"])

    def save(self, path: PathLike) -> None:
        """Write every population's fit to one netCDF file that `stackmort.load` opens."""
        storage.write_tree(panel_to_tree(self), path)

    def __repr__(self) -> str:
        verdict = " or ".join(sorted({fit.diagnostics.verdict for fit in self.values()}))
        return f"<PanelFit of {self.model!r}: {self._count()}, seed {self.seed}, {verdict}>"

    @cached_property
    def loadings(self) -> Loadings:
        """How much of each kind of chance the populations share. By default it is learned from their past."""
        return learn_loadings(self)


def with_tied_sexes(fits: PanelFit) -> PanelFit:
    """The same fits, after `MortalityModel.tie_sexes` in each country that has both."""
    tied = dict(fits)
    for country, sex in fits:
        if sex == "male" and (women := (country, "female")) in tied:
            tied[country, sex], tied[women] = fits.model.tie_sexes(tied[country, sex], tied[women])
    return PanelFit(tied, fits.left_out, loadings=fits.loadings)


def draw_jointly(
    fits: PanelFit, horizons: Mapping[Key, int], draws: int, seed: int, jump_off: JumpOff = "fitted"
) -> dict[Key, Forecast]:
    """The parts of the joint forecast for the populations in `horizons`. None needs another to be drawn."""
    distributions = {key: fit.distribution(jump_off) for key, fit in fits.items()}
    loadings = fits.loadings

    def draw(key: Key) -> Forecast:
        own = {kind: matrix[list(fits).index(key)] for kind, matrix in loadings.items()}
        first_year = int(fits[key].data.years[-1]) + 1
        number = zlib.crc32(json.dumps(key).encode())
        place = Place(seed, own, first_year, draws, np.arange(draws), number, tuple(distributions.values()))
        return draw_forecast(fits[key], distributions[key], horizons[key], draws, seed, jump_off, place)

    return dict(zip(horizons, map_cores(draw, list(horizons)), strict=True))


def panel_to_tree(fits: PanelFit) -> xr.DataTree:
    """A panel's fits as the groups of a netCDF file."""
    # Groups are numbered, because a country's name may hold characters that netCDF does not allow.
    children = {f"population_{index}": fit_to_tree(fit) for index, fit in enumerate(fits.values())}
    fits.model.save_together(list(children.values()))
    attrs = {
        "model": children["population_0"].attrs["model"],
        "populations": json.dumps(list(fits)),
        "left_out": json.dumps(list(fits.left_out.items())),
    }
    loadings = {kind: (("population", f"{kind}_factor"), rows) for kind, rows in fits.loadings.items()}
    return xr.DataTree(xr.Dataset(attrs=attrs), children | {"sharing": xr.DataTree(xr.Dataset(loadings))})


def panel_from_tree(tree: xr.DataTree) -> PanelFit:
    """Rebuild what `panel_to_tree` was given. Format 1 has no loadings, so they are learned."""
    fits = {
        (country, sex): fit_from_tree(tree.children[f"population_{index}"])
        for index, (country, sex) in enumerate(json.loads(tree.attrs["populations"]))
    }
    left_out = {(country, sex): why for (country, sex), why in json.loads(tree.attrs["left_out"])}
    sharing = tree["sharing"].to_dataset() if "sharing" in tree.children else {}
    return PanelFit(
        fits, left_out, loadings={str(kind): rows.values for kind, rows in sharing.items()} or None
    )
