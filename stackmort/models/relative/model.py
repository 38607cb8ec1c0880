"""The model's options, and which nation goes with which scheme."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core import options
from stackmort.core.fit import Fields, Fit
from stackmort.core.fitting import fit_panel_quietly, fit_quietly, suitable
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.panel_fit import PanelFit
from stackmort.core.wrapper import Wrapper
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.relative.coherence import adding_up, tied
from stackmort.models.relative.fit import RelativeFit, load_scheme
from stackmort.models.relative.nation import choose_window
from stackmort.models.relative.prior import BETWEEN_SEXES
from stackmort.models.relative.ratio import relate
from stackmort.runtime.parallel import map_cores


@dataclass(frozen=True, eq=False, repr=False)
class RelativeModel(options.ComparedByContent, Wrapper):
    """`stackmort.Relative` without its default model, which belongs to a higher layer."""

    reference: MortalityData | Panel | None
    model: MortalityModel

    min_years = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.reference, dict):  # as a saved fit has it
            object.__setattr__(self, "reference", Panel(self.reference))
        if not isinstance(self.reference, MortalityData | Panel | None):
            raise InputError(
                f"The reference must be MortalityData or a Panel, but it is {type(self.reference).__name__}. "
                "Read the nation's files with stackmort.read(...)."
            )
        if not isinstance(self.model, MortalityModel):
            raise InputError(f"{self.model!r} is not a model. Write it with its brackets, as in SmoothAPC().")

    def check(self, data: MortalityData) -> None:
        self._checked(("", data.sex or ""), data)

    def restore(self, fields: Fields, tree: xr.DataTree) -> Fit:
        return load_scheme(fields, tree)

    def save_together(self, trees: Sequence[xr.DataTree]) -> None:
        nations = [tree.attrs["nation_in_panel"] for tree in trees]
        for place, tree in enumerate(trees):
            # Only fits that were made together name their nation.
            if (first := nations.index(nations[place])) < place and not nations[place].startswith('[""'):
                tree.attrs["nation_with"] = first
                del tree["nation"]

    def adapted_to(self, purpose: Purpose) -> Self:
        # The nation is another population than the scheme.
        adapted = super().adapted_to(replace(purpose, population=None))
        origin = purpose.origin
        if origin is None or self.reference is None:
            return adapted
        if all(data.years[0] > origin for data in self._references().values()):
            raise UnsuitableDataError(f"The reference starts after {origin}. Give one with earlier years.")
        return replace(adapted, reference=self.reference.sel(year=slice(origin)))

    def estimate(self, data: MortalityData, seed: int) -> RelativeFit:
        key = self._match(("", data.sex or ""))
        return relate(self._with_only([key]), fit_quietly(*self._window(key, [data]), seed), data, seed)

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        are_regions = self.reference is None and len(panel.countries) > 1
        model = replace(self, reference=panel.total()) if are_regions else self
        matches, left_out = suitable(panel, self.name, model._checked)
        # The nations are fitted together, so they get one window, which suits every scheme.
        schemes = [panel[key] for key in matches]
        used = list(dict.fromkeys(matches.values()))
        national, windows = zip(*(model._window(match, schemes) for match in used), strict=True)
        nations = fit_panel_quietly(national[0], Panel(dict(zip(used, windows, strict=True))), seed)
        for key in [key for key in matches if matches[key] in nations.left_out]:
            left_out[key] = f"The nation: {nations.left_out[matches.pop(key)]}"

        def beside_nation(key: Key) -> RelativeFit:
            row = list(nations).index(match := matches[key])
            loadings = {kind: rows[row].tolist() for kind, rows in nations.loadings.items()}
            fit = relate(self._with_only(used), nations[match], panel[key], seed)
            return replace(fit, _nation_in_panel=(" ".join(match), loadings))

        fits = dict(zip(matches, map_cores(beside_nation, list(matches), title="Ratios"), strict=True))
        for name in panel.countries:
            if fits.keys() >= set(keys := [(name, "male"), (name, "female")]):
                fits.update(zip(keys, tied([fits[key] for key in keys], is_region=are_regions), strict=True))
        for match in used if are_regions else ():
            keys = [key for key in fits if matches[key] == match]
            fits.update(zip(keys, adding_up([fits[key] for key in keys]), strict=True))
        # The ratios of a scheme's men and women move together, and those of different schemes apart.
        together = pd.get_dummies([name for name, _ in fits]).to_numpy(float)
        rows = np.sqrt(np.hstack([BETWEEN_SEXES * together, (1 - BETWEEN_SEXES) * np.eye(len(fits))]))
        return PanelFit(fits, left_out, loadings=dict.fromkeys(nations.loadings, rows) | {"couple": together})

    def _references(self) -> Mapping[Key, MortalityData]:
        if self.reference is None:
            raise InputError(
                f"With no reference, {self.name} needs a Panel of two or more regions, whose total is the "
                "nation. Give those, or the nation as the reference."
            )
        if isinstance(self.reference, Panel):
            return self.reference
        return {(self.reference.name, self.reference.sex or ""): self.reference}

    def _match(self, key: Key) -> Key:
        """The reference for a population. Its sex may be an empty string."""
        keys = list(self._references())
        country, sex = key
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

    def _checked(self, key: Key, data: MortalityData) -> Key:
        """The reference for a population, if both suit."""
        if not data.has_counts:
            raise UnsuitableDataError(
                f"{self.name} needs the scheme's deaths and exposures, and these data have no cell with "
                "both. Add a file of deaths or of exposures."
            )
        model, window = self._window(match := self._match(key), [data])
        try:
            model.check(window)
        except UnsuitableDataError as error:
            raise UnsuitableDataError(f"The reference, in {display.year_range(window)}: {error}") from None
        return match

    def _window(self, key: Key, schemes: list[MortalityData]) -> tuple[MortalityModel, MortalityData]:
        """The nation's model and data."""
        model = self.model if self.exclude_shocks else replace(self.model, exclude_shocks=False)
        return choose_window(model, self._references()[key], schemes)

    def _with_only(self, keys: list[Key]) -> Self:
        """The model without the other countries of a large panel, which a saved fit need not hold."""
        if not isinstance(self.reference, Panel) or len(self.reference.countries) == 1:
            return self
        return replace(self, reference=self.reference.sel(country=[country for country, _ in keys]))
