"""Many populations, keyed by country and sex."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Self

import pandas as pd

from stackmort._files import PathLike
from stackmort.data.mortality_data import MortalityData
from stackmort.data.reading import read

Key = tuple[str, str]


class Panel(Mapping[Key, MortalityData]):
    """Several populations, as a read-only mapping from ``(country, sex)`` to `MortalityData`."""

    def __init__(
        self, populations: Mapping[Key, MortalityData], *, regions: Mapping[str, str] | None = None
    ) -> None:
        self._populations = dict(populations)
        self._regions = {c: r for c, r in (regions or {}).items() if c in self.countries}

    def __getitem__(self, key: Key) -> MortalityData:
        return self._populations[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._populations)

    def __len__(self) -> int:
        return len(self._populations)

    @property
    def countries(self) -> tuple[str, ...]:
        """The countries, each once."""
        return tuple(dict.fromkeys(country for country, _ in self))

    @property
    def sexes(self) -> tuple[str, ...]:
        """The sexes, each once."""
        return tuple(dict.fromkeys(sex for _, sex in self))

    @property
    def regions(self) -> Mapping[str, str]:
        """The region of each country that has one."""
        return MappingProxyType(self._regions)

    def sel(
        self,
        *,
        age: slice | int | Sequence[int] | None = None,
        year: slice | int | Sequence[int] | None = None,
        country: str | Iterable[str] | None = None,
        sex: str | Iterable[str] | None = None,
    ) -> Self:
        """Keep some ages, years, countries and sexes. Each population keeps the years it has."""
        countries = [country] if isinstance(country, str) else list(country or self.countries)
        sexes = [sex] if isinstance(sex, str) else list(sex or self.sexes)
        kept = {k: v.sel(age=age, year=year) for k, v in self.items() if k[0] in countries and k[1] in sexes}
        return type(self)(kept, regions=self._regions)


def read_panel(folder: PathLike, *, sex: str | Iterable[str] = ("male", "female")) -> Panel:
    """Read every country in a folder of HMD files."""
    populations = {}
    for deaths in sorted(Path(folder).glob("*.Deaths_1x1.txt")):
        country = deaths.name.split(".")[0]
        for one in [sex] if isinstance(sex, str) else sex:
            populations[country, one] = read(
                deaths, deaths.with_name(f"{country}.Exposures_1x1.txt"), sex=one
            )
    listing = Path(folder) / "regions.csv"
    return Panel(populations, regions=dict(pd.read_csv(listing).to_numpy()) if listing.exists() else None)
