"""The model's options, and which nation goes with which scheme."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, cast, overload

import numpy as np

from stackmort.arrays import Array
from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.panel_fit import PanelFit
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.relative.fit import RelativeFit
from stackmort.models.relative.nation import choose_window
from stackmort.models.relative.prior import BETWEEN_SEXES
from stackmort.models.relative.ratio import relate


@dataclass(frozen=True, eq=False, repr=False)
class RelativeModel(MortalityModel):
    """`stackmort.Relative` without its default model, which belongs to a higher layer."""

    reference: MortalityData | Panel
    model: MortalityModel

    min_years: ClassVar[int] = 1
    has_joint_form: ClassVar[bool] = True
    _fit_class: ClassVar[type[Fit]] = RelativeFit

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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RelativeModel) and self._as_text() == other._as_text()

    def __hash__(self) -> int:
        return hash(type(self))

    if TYPE_CHECKING:  # a real override would put its own line in the warnings

        @overload
        def fit(self, data: MortalityData, *, seed: int | None = None) -> RelativeFit: ...

        @overload
        def fit(self, data: Panel, *, seed: int | None = None) -> PanelFit: ...

        def fit(self, data: MortalityData | Panel, *, seed: int | None = None) -> Fit | PanelFit: ...

    def check(self, data: MortalityData) -> None:
        self._window(self._match(("", data.sex or "")), data)

    def estimate(self, data: MortalityData, seed: int) -> RelativeFit:
        key = self._match(("", data.sex or ""))
        model, window = self._window(key, data)
        return relate(self._with_only([key]), model._fit_quietly(window, seed), data, seed)

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return np.log(fit._draw_rates(horizon, draws, rng, "fitted").values[:, : fit.data.ages.size])

    def fitted_log_rates(self, fit: Fit) -> Array:
        fit = cast(RelativeFit, fit)
        return (fit._baseline.log_rates + fit._log_ratios[0])[: fit.data.ages.size]

    def _underlying_log_rates(self, fit: Fit) -> Array:
        fit = cast(RelativeFit, fit)
        return fit._baseline.underlying + fit._log_ratios[1]

    def _known_at(self, origin: int) -> Self:
        cut = {
            key: data.sel(year=slice(None, origin))
            for key, data in self._references().items()
            if data.years[0] <= origin
        }
        if not cut:
            raise UnsuitableDataError(f"The reference starts after {origin}. Give one with earlier years.")
        reference = Panel(cut) if isinstance(self.reference, Panel) else next(iter(cut.values()))
        return replace(self, reference=reference, model=self.model._known_at(origin))

    def _for_validation(self) -> Self:
        return replace(self, model=self.model._for_validation())

    def _estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        matches, left_out = {key: self._match(key) for key in panel}, {}
        for key, data in panel.items():
            try:
                self._window(matches[key], data)
            except UnsuitableDataError as error:
                left_out[key] = str(error)
                del matches[key]
        if not matches:
            raise UnsuitableDataError(next(f"{' '.join(key)}: {reason}" for key, reason in left_out.items()))
        # The nations are fitted together, so they get one window, which suits every scheme.
        schemes = [panel[key] for key in matches]
        windows = {
            match: choose_window(self.model, self._references()[match], schemes) for match in matches.values()
        }
        model = next(iter(windows.values()))[0]
        nations = model._estimate_panel(Panel({match: data for match, (_, data) in windows.items()}), seed)

        fits, used = {}, self._with_only(list(windows))
        for key, match in matches.items():
            if match in nations.left_out:
                left_out[key] = f"The nation: {nations.left_out[match]}"
                continue
            loadings = {kind: rows[list(nations).index(match)] for kind, rows in nations._loadings.items()}
            fit = relate(used, nations[match], panel[key], seed)
            fits[key] = replace(fit, _nation_key=" ".join(match), _nation_loadings=loadings)
        result = PanelFit(fits, left_out)
        result._loadings = dict.fromkeys(nations._loadings, _ratio_loadings(list(fits)))
        return result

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

    def _as_text(self) -> str:
        return json.dumps(options.encode(self))


def _ratio_loadings(keys: list[Key]) -> Array:
    """The ratios of a scheme's men and women move together, and those of different schemes apart."""
    schemes = np.unique([scheme for scheme, _ in keys], return_inverse=True)[1]
    together, apart = np.eye(schemes.max() + 1)[schemes], np.eye(len(keys))
    return np.sqrt(np.hstack([BETWEEN_SEXES * together, (1 - BETWEEN_SEXES) * apart]))
