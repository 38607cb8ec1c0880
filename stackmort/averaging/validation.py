"""Leave-future-out validation: fit to the years up to an origin, and score the years after it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.averaging.evidence import lasting_covariance
from stackmort.core.model import Purpose
from stackmort.core.options import Options
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer

MIN_TRAINING_YEARS = 5


@dataclass(frozen=True)
class Split:
    """The data up to an origin, and the years after it that are held out."""

    origin: int
    train: MortalityData
    test: MortalityData
    #: What the members are adapted to.
    purpose: Purpose


@dataclass(frozen=True, repr=False)
class LeaveFutureOut(Options):
    """Hold out the last years, and ask each member to forecast them from the years before.

    Parameters
    ----------
    years
        How many years with data are held out at the earliest origin. Missing years are not counted.
    origins
        How many forecasts to make. The origins are spread evenly over the held-out years, and each
        forecast runs to the end of the data: 10 years and 3 origins give forecasts of 10, 7 and 4 years.
    shorten
        Whether to hold out at most a third of the years. That is always so if fewer than five would remain.
    quick
        Whether the validation fits take fewer draws than the final ones, with looser limits on convergence.
    """

    years: int = 10
    origins: int = 1
    shorten: bool = False
    quick: bool = True

    def __post_init__(self) -> None:
        require_integer("The number of validation years", self.years)
        require_integer("The number of validation origins", self.origins)
        if self.origins > self.years:
            raise InputError(
                f"{self.origins} origins do not fit in {self.years} validation years. "
                f"Ask for at most {self.years} origins, or more years."
            )

    def _splits(self, data: MortalityData) -> list[Split]:
        """The training and held-out data at each origin, the earliest first."""
        if not data.has_counts:
            raise UnsuitableDataError(
                "Validation scores death counts, and these data have no cell with both deaths and exposure. "
                "Add a file of deaths or of exposures, use equal weights, or fit one model alone."
            )
        known = data.years[data.observed.values.any(axis=0)]
        spare = known.size - MIN_TRAINING_YEARS
        if spare < 1:
            raise UnsuitableDataError(
                f"Validation needs at least {MIN_TRAINING_YEARS + 1} years of data, and "
                f"{data.years[0]}-{data.years[-1]} has {known.size}. Give more years, or fit one model."
            )
        is_short = self.shorten or self.years > spare
        years = min(self.years, known.size // 3, spare) if is_short else self.years
        origins = min(self.origins, years)
        held_out = [years - index * years // origins for index in range(origins)]
        return [_split(data, int(known[-count - 1]), int(known[-1]), self.quick) for count in held_out]

    def _notes(self, splits: list[Split]) -> list[str]:
        held_out = int(splits[0].test.observed.values.any(axis=0).sum())
        note = f"The series is short, so validation holds out {held_out} years instead of {self.years}."
        return [note] if held_out < self.years and not self.shorten else []


def _split(data: MortalityData, origin: int, last: int, quick: bool) -> Split:
    train = data.sel(year=slice(None, origin))
    # The oldest ages may have been empty until after the origin; nothing could be learned about them.
    ages = train.ages[train.observed.values.any(axis=1)]
    span = slice(ages[0], ages[-1])
    return Split(
        origin, train.sel(age=span), data.sel(age=span, year=slice(origin + 1, last)), Purpose(origin, quick)
    )


def combine_densities(densities: Mapping[str, Mapping[int, xr.DataArray]]) -> xr.DataArray:
    """Join members' densities into one array (member, origin, age, year), NaN where nothing was scored."""
    members = [
        xr.concat(list(by_origin.values()), pd.Index(list(by_origin), name="origin"), join="outer")
        for by_origin in densities.values()
    ]
    return xr.concat(members, pd.Index(list(densities), name="member"), join="outer")


def density_table(density: xr.DataArray) -> pd.DataFrame:
    """The scored cells as rows, indexed by (origin, age, year), with a column for each member."""
    cells = density.stack(cell=("origin", "age", "year"))
    return pd.DataFrame(cells.values.T, cells.indexes["cell"], cells["member"].values.tolist()).dropna()


def validation_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Each member's mean log density, and its gap to the best, with standard errors over years.

    The cells of one year share its shocks, so they are far from independent. Each year's total is one
    observation of a ratio estimator. Errors also last from year to year, which only ``lasting_error`` allows
    for: it is the standard deviation of the gap's change in another such period.
    """
    years = table.groupby(level="year")
    totals, cells = years.sum(), years.size()
    mean = totals.sum() / cells.sum()
    residuals = totals - np.outer(cells, mean)
    best = mean.idxmax()
    # A large gap varies from cell to cell mostly in ways that recur, such as with the horizon. Its chance is
    # bounded by its size: for a forecast that is off centre, a cell's gap has twice its mean as its variance,
    # and in simulation a decade is worth about four independent cells.
    gaps = table.sub(table[best], axis=0)

    def standard_error(deviations: pd.DataFrame) -> pd.Series:
        return deviations.std() * np.sqrt(len(cells)) / cells.sum()

    columns = {
        "log_score": mean,
        "standard_error": standard_error(residuals),
        "difference": mean - mean[best],
        "difference_error": standard_error(residuals.sub(residuals[best], axis=0)),
        "lasting_error": np.sqrt(np.minimum(np.diag(lasting_covariance(gaps)).clip(0), gaps.abs().mean())),
    }
    return pd.DataFrame(columns).rename_axis("model")
