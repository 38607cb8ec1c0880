"""The cases of a backtest: each population at each origin."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from stackmort.core.model import require_data
from stackmort.data.display import age_range
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer


@dataclass(frozen=True)
class Case:
    """One population at one origin. Its tables are cut only when asked for, to keep a large study small."""

    population: str
    sex: str
    origin: int
    data: MortalityData
    window: int | None
    horizon: int

    def split(self) -> tuple[MortalityData, MortalityData]:
        """The years to fit and the years to test."""
        years = self.data.years
        if not years[0] <= self.origin < years[-1]:
            raise UnsuitableDataError(
                f"The origin {self.origin} must be a year of the data with another after it, and the "
                f"data have {years[0]}-{years[-1]}."
            )
        first = self.origin - self.window + 1 if self.window else None
        test = self.data.sel(year=slice(self.origin + 1, self.origin + self.horizon))
        if not test.has_counts:
            raise UnsuitableDataError(
                f"There are no deaths and exposures to score in the years after {self.origin}."
            )
        return self.data.sel(year=slice(first, self.origin)), test


def extent(cases: list[Case]) -> dict[str, Any]:
    """The ranges of ages, and the years that no population has data for, to be stated with the results."""
    tables = list({id(case.data): case.data for case in cases}.values())
    known = {int(year) for data in tables for year in data.years[data.observed.values.any(axis=0)]}
    return {
        "ages": sorted({age_range(data) for data in tables}),
        "missing_years": sorted({int(year) for data in tables for year in data.years} - known),
    }


def make_cases(
    data: MortalityData | Mapping[Any, MortalityData],
    origins: int | Iterable[int],
    window: int | None,
    horizon: int,
) -> list[Case]:
    require_integer("horizon", horizon)
    if window is not None:
        require_integer("window", window)
    years = list(origins) if isinstance(origins, Iterable) and not isinstance(origins, str) else [origins]
    for origin in years:
        require_integer("An origin", origin)
    if not isinstance(data, Mapping):
        require_data(data)
        data = {data.name or "data": data}
    cases = []
    for key, each in data.items():
        require_data(each)
        population, sex = key if isinstance(key, tuple) and len(key) == 2 else (key, each.sex or "")
        cases += [
            Case(str(population), str(sex), int(origin), each, window, horizon)
            for origin in sorted(set(years))
        ]
    if not any(case.data.years[0] <= case.origin < case.data.years[-1] for case in cases):
        raise InputError(
            f"No population has data both up to and after any of the origins {years}. "
            "An origin is the last year to fit; choose one inside the data."
        )
    return cases
