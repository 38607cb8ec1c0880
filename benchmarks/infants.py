"""Infant deaths after 2016, against SmoothAPC's median from the ages 0-100 of 1987-2016."""

import warnings

import pandas as pd

import stackmort as sm
from benchmarks.harness import RECENT_COUNTRIES, parser, populations, show

ORIGIN, HORIZON = 2016, 7


def main() -> None:
    warnings.simplefilter("ignore", sm.StackmortWarning)
    ratios = {}
    for key, data in populations(parser(__doc__).parse_args().hmd, RECENT_COUNTRIES).items():
        fit = sm.SmoothAPC().fit(data.sel(age=slice(0, 100), year=slice(ORIGIN - 29, ORIGIN)), seed=1)
        median = fit.forecast(HORIZON).rates.sel(age=0).median("draw")
        ratios[key] = ((data.deaths / data.exposure).sel(age=0) / median).to_series()
    table = pd.DataFrame(ratios).T
    show("Infant deaths over the median", table, 2)
    show("Their mean", pd.concat([table.mean(), pd.Series({"all years": table.mean(axis=None)})]), 2)


if __name__ == "__main__":
    main()
