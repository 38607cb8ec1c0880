"""A panel that a model borrows from when it is fitted to one population."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from stackmort.core.options import Options
from stackmort.data.ages import age_label
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.panel.populations import Populations, age_sums

#: How many years before the origin are used, unless the data go back further.
HISTORY = 50
_FEWEST_SHARED_YEARS = 3


@dataclass(frozen=True, repr=False)
class ReferencePanel(Options):
    """A panel as a model's option. Files and caches hold its fingerprint and description, not its counts."""

    fingerprint: str
    description: str
    panel: Panel | None = field(default=None, init=False, compare=False)

    @classmethod
    def of(cls, panel: Panel) -> Self:
        if lacking := [key for key, data in panel.items() if not data.has_counts]:
            raise InputError(
                f"A reference needs deaths and exposures, and {' '.join(lacking[0])} has rates alone. "
                "Leave it out with panel.sel(country=...)."
            )
        keys = sorted(panel)
        tables = [
            table
            for data in map(panel.__getitem__, keys)
            for table in (data.ages, data.age_widths, data.years, data.deaths.values, data.exposure.values)
        ]
        name = fingerprint(*tables, labels=(keys, sorted(panel.regions.items())))
        reference = cls(name, repr(panel).strip("<>"))
        object.__setattr__(reference, "panel", panel)
        return reference

    def __repr__(self) -> str:
        return f"<{self.description}, fingerprint {self.fingerprint[:16]}>"

    def known_to(self, data: MortalityData) -> tuple[Populations, tuple[str, ...]]:
        """The panel at the ages of `data`, without later years or years that they lack; and any notes."""
        if self.panel is None:
            raise InputError(
                "A saved fit does not hold its reference panel, so its model cannot be fitted again as it "
                "is. Give the panel again: dataclasses.replace(fit.model, reference=panel)."
            )
        covered = {key: age_sums(other, data).any(axis=1) for key, other in self.panel.items()}
        suited = {key: self.panel[key] for key, ages in covered.items() if ages.all()}
        if not suited:
            missing = np.flatnonzero(~max(covered.values(), key=np.count_nonzero))[0]
            label = age_label(data.ages[missing], data.age_widths[missing])
            raise UnsuitableDataError(
                f"No sum of the reference's ages gives age {label} of the data. Leave that age out with "
                "--ages, or give a reference that has it."
            )
        whole = Populations.of(suited, self.panel.regions, data)
        known = data.observed.values.any(axis=0)
        origin = data.years[known][-1]
        wanted = (whole.years >= min(data.years[0], origin - HISTORY + 1)) & (whole.years <= origin)
        cut = whole.within(wanted & ~np.isin(whole.years, data.years[~known]))
        last = 0 if cut is None else int(cut.years[-1])
        if (
            cut is None
            or np.isin(cut.years[cut.known_years.any(axis=0)], data.years).sum() < _FEWEST_SHARED_YEARS
        ):
            raise UnsuitableDataError(
                f"The reference has the years {whole.years[0]}-{whole.years[-1]}, and must share at least "
                f"{_FEWEST_SHARED_YEARS} with the data, which have {data.years[0]}-{origin}. Give a "
                "reference that covers the years of the data."
            )
        notes = []
        if left := len(self.panel) - len(suited):
            notes.append(
                f"{left} of the reference's populations lack some ages of the data, and are left out."
            )
        if last < origin:
            notes.append(
                f"The reference ends in {last} and the data in {origin}, so what they have in common is "
                f"extrapolated from {last}."
            )
        return cut, tuple(notes)


def find(population: Populations, among: Populations) -> Key | None:
    """Which population has the same counts as this one, whatever it is called. A few cells may be revised."""
    _, ours, theirs = np.intersect1d(population.years, among.years, return_indices=True)
    shared = (population.exposure[..., ours] > 0) & (among.exposure[..., theirs] > 0)
    same = shared.copy()
    for mine, others in ((population.deaths, among.deaths), (population.exposure, among.exposure)):
        same &= np.isclose(mine[..., ours], others[..., theirs], rtol=0.01, atol=0.5)
    share = same.sum(axis=(1, 2)) / np.maximum(shared.sum(axis=(1, 2)), 1)
    if population.keys[0] in among.keys and share[among.keys.index(population.keys[0])] == share.max() >= 0.9:
        return population.keys[0]
    return among.keys[share.argmax()] if share.max() >= 0.9 else None
