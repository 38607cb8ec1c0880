"""A panel that a model borrows from when it is fitted to one population."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from stackmort.core.counts import known_years
from stackmort.core.options import Options
from stackmort.core.screening import screen
from stackmort.data.ages import age_label
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.panel.populations import FEWEST_YEARS, Populations, age_sums

#: How many years before the origin are used, unless the data go back further.
HISTORY = 50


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
        tables = (
            table
            for _, one in sorted(panel.items())
            for table in (one.ages, one.age_widths, one.years, one.deaths, one.exposure)
        )
        name = fingerprint(*tables, labels=(sorted(panel), sorted(panel.regions.items())))
        reference = cls(name, repr(panel).strip("<>"))
        object.__setattr__(reference, "panel", panel)
        return reference

    def __repr__(self) -> str:
        return f"<{self.description}, fingerprint {self.fingerprint[:16]}>"

    def known_to(self, data: MortalityData, *, exclude_shocks: bool) -> tuple[Populations, tuple[str, ...]]:
        """The panel at the ages of `data`, without later years or years that they lack; and any notes."""
        if self.panel is None:
            raise InputError(
                "A saved fit does not hold its reference panel, so its model cannot be fitted again as it "
                "is. Give the panel again: dataclasses.replace(fit.model, reference=panel)."
            )
        covered = {key: age_sums(other, data).any(axis=1) for key, other in self.panel.items()}
        if not (suited := {key: self.panel[key] for key, ages in covered.items() if ages.all()}):
            missing = max(covered.values(), key=np.count_nonzero).argmin()
            label = age_label(data.ages[missing], data.age_widths[missing])
            raise UnsuitableDataError(
                f"No sum of the reference's ages gives age {label} of the data. Leave that age out with "
                "--ages, or give a reference that has it."
            )
        known = known_years(data)
        first = min(data.years[0], known[-1] - HISTORY + 1)
        origin = known[-1]
        for key, other in suited.items():
            # Shocks are sought among the years that are used, so that no later one has a say.
            if exclude_shocks and first <= other.years[-1] and other.years[0] <= origin:
                suited[key] = screen(other.sel(year=slice(first, origin))).calm
        whole = Populations.of(suited, self.panel.regions, data)
        cut = whole.within(np.isin(whole.years, [*range(first, data.years[0]), *known]))
        if not cut or np.isin(cut.years[cut.known_years.any(axis=0)], known).sum() < FEWEST_YEARS:
            raise UnsuitableDataError(
                f"The reference has the years {whole.years[0]}-{whole.years[-1]}, and must share at least "
                f"{FEWEST_YEARS} with the data, which have {data.years[0]}-{origin}. Give a reference that "
                "covers the years of the data."
            )
        notes = []
        if left := len(self.panel) - len(suited):
            notes.append(
                f"{left} of the reference's populations lack some ages of the data, and are left out."
            )
        if (last := cut.years[-1]) < origin:
            notes.append(
                f"The reference ends in {last} and the data in {origin}, so what they have in common is "
                f"extrapolated from {last}."
            )
        return cut, tuple(notes)


def find(population: Populations, among: Populations) -> Key | None:
    """Which population has the same counts as this one, whatever it is called. A few cells may be revised."""
    _, ours, theirs = np.intersect1d(population.years, among.years, return_indices=True)
    mine = np.array([population.deaths, population.exposure])[..., ours]
    others = np.array([among.deaths, among.exposure])[..., theirs]
    shared = mine[1] * others[1] > 0
    same = shared & np.isclose(mine, others, rtol=0.01, atol=0.5).all(axis=0)
    share = same.sum(axis=(1, 2)) / shared.sum(axis=(1, 2)).clip(1)
    best, _, key = max((share[row], key in population.keys, key) for row, key in enumerate(among.keys))
    return key if best >= 0.9 else None
