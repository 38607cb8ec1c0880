"""The model's options, and which nation goes with which scheme."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self, overload

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import options
from stackmort.core.fit import Fields, Fit
from stackmort.core.model import MortalityModel, Purpose, fit_quietly, suitable
from stackmort.core.panel_fit import PanelFit, with_tied_sexes
from stackmort.core.plan import Job, Plan
from stackmort.core.wrapper import Wrapper, plan_of
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.relative.fit import RelativeFit, load_nation
from stackmort.models.relative.nation import choose_window
from stackmort.models.relative.prior import BETWEEN_SEXES
from stackmort.models.relative.ratio import relate


@dataclass(frozen=True, eq=False, repr=False)
class RelativeModel(options.ComparedByContent, Wrapper):
    """`stackmort.Relative` without its default model, which belongs to a higher layer."""

    reference: MortalityData | Panel
    model: MortalityModel

    min_years: ClassVar[int] = 1

    def __post_init__(self) -> None:
        if isinstance(self.reference, dict):  # as a saved fit has it
            object.__setattr__(self, "reference", Panel(self.reference))
        if not isinstance(self.reference, MortalityData | Panel):
            raise InputError(
                f"The reference must be MortalityData or a Panel, but it is {type(self.reference).__name__}. "
                "Read the nation's files with stackmort.read(...)."
            )
        if not isinstance(self.model, MortalityModel):
            raise InputError(f"{self.model!r} is not a model. Write it with its brackets, as in SmoothAPC().")

    if TYPE_CHECKING:  # a real override would put its own line in the warnings

        @overload
        def fit(self, data: MortalityData, *, seed: int | None = None) -> RelativeFit: ...

        @overload
        def fit(self, data: Panel, *, seed: int | None = None) -> PanelFit: ...

        def fit(self, data: MortalityData | Panel, *, seed: int | None = None) -> Fit | PanelFit: ...

    def check(self, data: MortalityData) -> None:
        self._window(self._match(("", data.sex or "")), data)

    def restore(self, fields: Fields, tree: xr.DataTree) -> Fit:
        return load_nation(fields, tree)

    def estimate(self, data: MortalityData, seed: int) -> RelativeFit:
        key = self._match(("", data.sex or ""))
        model, window = self._window(key, data)
        return relate(self._with_only([key]), fit_quietly(model, window, seed), data, seed)

    def plan(self, data: MortalityData, seed: int) -> Plan:
        key = self._match(("", data.sex or ""))
        nation = plan_of(Job(*self._window(key, data), seed))
        return nation.then(partial(relate, self._with_only([key]), data=data, seed=seed))

    def adapted_to(self, purpose: Purpose) -> Self:
        # The nation is another population than the scheme.
        adapted, origin = super().adapted_to(replace(purpose, population=None)), purpose.origin
        if origin is None:
            return adapted
        cut = {
            key: data.sel(year=slice(None, origin))
            for key, data in self._references().items()
            if data.years[0] <= origin
        }
        if not cut:
            raise UnsuitableDataError(f"The reference starts after {origin}. Give one with earlier years.")
        reference = Panel(cut) if isinstance(self.reference, Panel) else next(iter(cut.values()))
        return replace(adapted, reference=reference)

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        suited, left_out = suitable(panel, self.name, lambda key, data: self._window(self._match(key), data))
        matches = {key: self._match(key) for key in suited}
        # The nations are fitted together, so they get one window, which suits every scheme.
        schemes = [panel[key] for key in matches]
        windows = {
            match: choose_window(self.model, self._references()[match], schemes) for match in matches.values()
        }
        model = next(iter(windows.values()))[0]
        national = Panel({match: data for match, (_, data) in windows.items()})
        nations = with_tied_sexes(model.estimate_panel(national, seed))

        fits, used = {}, self._with_only(list(windows))
        for key, match in matches.items():
            if match in nations.left_out:
                left_out[key] = f"The nation: {nations.left_out[match]}"
                continue
            loadings = {kind: rows[list(nations).index(match)] for kind, rows in nations.loadings.items()}
            fit = relate(used, nations[match], panel[key], seed)
            fits[key] = replace(fit, _nation_key=" ".join(match), _nation_loadings=loadings)
        return PanelFit(fits, left_out, loadings=dict.fromkeys(nations.loadings, _ratio_loadings(list(fits))))

    def _references(self) -> Mapping[Key, MortalityData]:
        if isinstance(self.reference, Panel):
            return self.reference
        return {(self.reference.name, self.reference.sex or ""): self.reference}

    def _match(self, key: Key) -> Key:
        """The reference for a population. Its sex may be an empty string."""
        keys, (country, sex) = list(self._references()), key
        if len(keys) == 1 and not {sex, keys[0][1]} >= {"male", "female"}:
            return keys[0]
        matches = [one for one in keys if one[1] == (sex or "total")]
        if len(matches) > 1:
            matches = [one for one in matches if one[0] == country] or matches
        if len(matches) != 1:
            raise InputError(
                f"The scheme's sex is {sex or 'not stated'}, and the reference has "
                f"{listing(' '.join(one).strip() for one in keys)}. Give one nation of the scheme's sex, or "
                "a Panel with one of each."
            )
        return matches[0]

    def _window(self, key: Key, data: MortalityData) -> tuple[MortalityModel, MortalityData]:
        """The nation's model and data for a scheme, if both suit."""
        if not data.has_counts:
            raise UnsuitableDataError(
                f"{self.name} needs the scheme's deaths and exposures, and these data have no cell with "
                "both. Add a file of deaths or of exposures."
            )
        model, window = choose_window(self.model, self._references()[key], [data])
        try:
            model.check(window)
        except UnsuitableDataError as error:
            raise UnsuitableDataError(f"The reference, in {display.year_range(window)}: {error}") from None
        return model, window

    def _with_only(self, keys: list[Key]) -> Self:
        """The model without the other countries of a large panel, which a saved fit need not hold."""
        if not isinstance(self.reference, Panel) or len(self.reference.countries) == 1:
            return self
        return replace(self, reference=self.reference.sel(country=[country for country, _ in keys]))


def _ratio_loadings(keys: list[Key]) -> Array:
    """The ratios of a scheme's men and women move together, and those of different schemes apart."""
    schemes = np.unique([scheme for scheme, _ in keys], return_inverse=True)[1]
    together, apart = np.eye(schemes.max() + 1)[schemes], np.eye(len(keys))
    return np.sqrt(np.hstack([BETWEEN_SEXES * together, (1 - BETWEEN_SEXES) * apart]))
