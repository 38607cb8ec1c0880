"""Many populations, keyed by country and sex."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from stackmort.data import display
from stackmort.data.mortality_data import MortalityData, Selection, selected
from stackmort.data.words import listing
from stackmort.errors import InputError, StackmortWarning, require_choice

Key = tuple[str, str]
Names = str | Iterable[str] | None


class Panel(Mapping[Key, MortalityData]):
    """Several populations, as a read-only mapping from ``(country, sex)`` to `MortalityData`.

    Parameters
    ----------
    populations
        The data of each population. They need not cover the same years.
    regions
        The region of each country, for models that let neighbours share information.

    Attributes
    ----------
    countries, sexes
        The countries and the sexes, each once.

    Examples
    --------
    >>> from stackmort.reading.example import load_example
    >>> Panel({("DNK", sex): load_example("denmark", sex=sex) for sex in ("male", "female")})
    <Panel: 2 populations (DNK; male, female), years 1974-2012>
    """

    def __init__(
        self, populations: Mapping[Key, MortalityData], *, regions: Mapping[str, str] | None = None
    ) -> None:
        if not isinstance(populations, Mapping) or not populations:
            raise InputError("A Panel needs a dict from (country, sex) to MortalityData, with at least one.")
        for key, data in populations.items():
            match key, data:
                case (str(), str()), MortalityData():
                    continue
            raise InputError(
                f"A Panel has MortalityData under keys such as ('SWE', 'male'), but this has "
                f"{type(data).__name__} under {key!r}."
            )
        self._populations = dict(populations)
        self.countries, self.sexes = (tuple(dict.fromkeys(names)) for names in zip(*self, strict=True))
        self.regions = {name: region for name, region in (regions or {}).items() if name in self.countries}

    def __getitem__(self, key: Key) -> MortalityData:
        if key not in self._populations:
            raise KeyError(f"{key!r} is not in the panel. A key is (country, sex), such as {min(self)}.")
        return self._populations[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._populations)

    def __len__(self) -> int:
        return len(self._populations)

    def sel(
        self, *, age: Selection = None, year: Selection = None, country: Names = None, sex: Names = None
    ) -> Self:
        """Keep some ages, years, countries and sexes. A slice includes both its ends.

        Each population keeps those of the years that it has. One that has none is left out, with a warning.
        """
        countries = chosen_names("country", country, self.countries)
        sexes = chosen_names("sex", sex, self.sexes)
        chosen = {key: data for key, data in self.items() if key[0] in countries and key[1] in sexes}
        if not chosen:
            raise InputError("The panel has none of those sexes for those countries. Choose others.")
        years = _all_years(chosen.values())
        years, kept = years[selected("year", years, year)], {}
        for key, data in chosen.items():
            if shared := np.intersect1d(data.years, years).tolist():
                try:
                    kept[key] = data.sel(age=age, year=shared)
                except InputError as error:
                    raise InputError(f"{' '.join(key)}: {error}") from None
        if dropped := [" ".join(key) for key in chosen if key not in kept]:
            message = f"Left out, as they have none of the years chosen: {listing(dropped)}."
            warnings.warn(message, StackmortWarning, stacklevel=2)
        return type(self)(kept, regions=self.regions)

    def group_ages(self, groups: int | Sequence[int]) -> Self:
        """`MortalityData.group_ages` for every population."""
        return type(self)({key: data.group_ages(groups) for key, data in self.items()}, regions=self.regions)

    def total(self) -> Self:
        """Each sex's deaths and exposures added up over the populations, under the key ``("Total", sex)``.

        It has the ages and years that all of them share. A cell is missing where it is missing in any.
        """
        totals = {}
        for sex in self.sexes:
            parts = self.sel(sex=sex).values()
            ages = set.intersection(*({*zip(data.ages, data.age_widths, strict=True)} for data in parts))
            # Arithmetic on labelled tables keeps the years that they share.
            shared = [data.sel(age=[*dict(ages)]) for data in parts if ages and data.has_counts]
            deaths = sum(data.deaths for data in shared)
            exposure = sum(data.exposure for data in shared)
            if len(shared) < len(parts) or not np.size(deaths):
                raise InputError(
                    "A total needs deaths and exposures of every population, in age groups and years that "
                    "they share. Choose such populations with sel, or match their ages with group_ages."
                )
            totals["Total", sex] = MortalityData(deaths, exposure, name="Total", sex=shared[0].sex)
        return type(self)(totals)

    def __repr__(self) -> str:
        countries = f"{len(self.countries)} countries" if self.countries[6:] else ", ".join(self.countries)
        years = _all_years(self.values())
        count = f"{len(self)} population{'s' * (len(self) > 1)}"
        return f"<Panel: {count} ({countries}; {', '.join(self.sexes)}), years {years[0]}-{years[-1]}>"

    def _repr_html_(self) -> str:
        rows = [
            (
                *key,
                data.name,
                self.regions.get(key[0], ""),
                display.age_range(data),
                display.year_range(data),
            )
            for key, data in self.items()
        ]
        return display.html_table("Panel", rows, ("Country", "Sex", "Name", "Region", "Ages", "Years"))


def _all_years(populations: Iterable[MortalityData]) -> np.ndarray:
    return np.unique(np.concatenate([data.years for data in populations]))


def chosen_names(option: str, wanted: Names, present: Sequence[str]) -> list[str]:
    """The countries or sexes that an option asks for, which must all be present."""
    names = list(present) if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        require_choice(option, name, present)
    return names
