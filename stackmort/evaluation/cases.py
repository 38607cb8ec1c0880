"""The cases of a backtest: each population at each origin."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from stackmort.averaging.ensemble import checked_ages
from stackmort.core.fitting import require_data
from stackmort.data.display import age_range
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer

SEXES = ("male", "female")


@dataclass(frozen=True)
class Case:
    """One population at one origin. Its tables are cut only when asked for, to keep a large study small."""

    population: str
    sex: str
    origin: int
    data: MortalityData
    window: int | None
    horizon: int
    #: The first and the last age to score.
    ages: tuple[int, int] | None = None

    @property
    def label(self) -> tuple[str, str]:
        return self.population, self.sex

    def split(self) -> tuple[MortalityData, MortalityData]:
        """The years to fit, at all ages, and the years to test, at the ages to score."""
        years = self.data.years
        if not years[0] <= self.origin < years[-1]:
            raise UnsuitableDataError(
                f"The origin {self.origin} must be a year of the data with another after it, and the "
                f"data have {years[0]}-{years[-1]}."
            )
        first = self.origin - self.window + 1 if self.window else None
        test = self.scored(self.data.sel(year=slice(self.origin + 1, self.origin + self.horizon)))
        if not test.has_counts:
            raise UnsuitableDataError(
                f"There are no deaths and exposures to score in the years after {self.origin}."
            )
        return self.data.sel(year=slice(first, self.origin)), test

    def scored(self, data: MortalityData) -> MortalityData:
        """The part of the data at the ages to score."""
        return data if self.ages is None else data.sel(age=slice(*self.ages))


def pair_sexes(cases: list[Case]) -> list[tuple[Case, ...]]:
    """The cases, with a population's men and women at one origin together, and any others alone."""
    groups: dict[object, list[Case]] = {}
    for case in cases:
        groups.setdefault((case.population, case.origin) if case.sex in SEXES else case, []).append(case)
    return list(map(tuple, groups.values()))


def extent(cases: list[Case]) -> dict[str, Any]:
    """The ranges of ages, and the years that no population has data for, to be stated with the results."""
    tables = [case.scored(case.data) for case in {id(case.data): case for case in cases}.values()]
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
    ages: tuple[int, int] | None,
) -> list[Case]:
    ages = None if ages is None else checked_ages(ages)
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
    for key, table in data.items():
        require_data(table)
        population, sex = key if isinstance(key, tuple) and len(key) == 2 else (key, table.sex or "")
        cases += [
            Case(str(population), str(sex), int(origin), table, window, horizon, ages)
            for origin in sorted(set(years))
        ]
    if not any(case.data.years[0] <= case.origin < case.data.years[-1] for case in cases):
        raise InputError(
            f"No population has data both up to and after any of the origins {years}. "
            "An origin is the last year to fit; choose one inside the data."
        )
    return cases
