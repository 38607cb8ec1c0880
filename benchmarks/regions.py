"""Forecast five Australian states and territories together, beside their total, and one by one.

    python -m benchmarks.regions --small FOLDER

The folder has ACT.csv, NT.csv, SA.csv, TAS.csv and WA.csv, from the Australian Demographic Data Bank, each
with the columns sex, year, age, deaths and exposure. Ages 50-90 are fitted in 1984-1993 and scored on
1994-2003. Then all the years are fitted, and forecast for fifty more.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm

STATES, SEXES, DRAWS = ("ACT", "NT", "SA", "TAS", "WA"), ("male", "female"), 2000


def men_ahead(futures: sm.PanelForecast) -> dict[str, float]:
    """By population, the share of the futures in which men end up outliving women at 65."""
    last = {key: sm.life_expectancy(one, 65).isel(year=-1) for key, one in futures.items()}
    return {name: float((last[name, "male"] > last[name, "female"]).mean()) for name, _ in futures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", type=Path, required=True, metavar="FOLDER")
    folder = parser.parse_args().small
    warnings.simplefilter("ignore", sm.StackmortWarning)
    regions = sm.Panel(
        {
            (name, sex): sm.read(folder / f"{name}.csv", sex=sex, check=False)
            for name in STATES
            for sex in SEXES
        }
    ).sel(age=slice(50, 90))

    train = regions.sel(year=slice(1993))
    forecasts = {
        "together": sm.Relative().fit(train, seed=1).forecast(10, draws=DRAWS),
        "one by one": {
            key: sm.recommended().fit(data, seed=1).forecast(10, draws=DRAWS) for key, data in train.items()
        },
    }
    scores = {
        name: pd.DataFrame([sm.score(each[key], regions[key]) for key in train])
        for name, each in forecasts.items()
    }
    print(pd.DataFrame({name: table.mean() for name, table in scores.items()}).round(4))

    futures = sm.Relative().fit(regions, seed=1).forecast(50, draws=DRAWS)
    totals = sm.recommended().fit(regions.total(), seed=1).forecast(50, draws=DRAWS)
    for sex in SEXES:
        lived = {name: regions[name, sex].exposure.isel(year=-1, drop=True) for name in STATES}
        average = sum(lived[name] * futures[name, sex].rates for name in STATES) / sum(lived.values())
        gaps = np.abs(average.mean("draw") / totals["Total", sex].rates.mean("draw") - 1)
        for years in (10, 50):
            part = gaps.isel(year=slice(years))
            print(f"{sex}, {years} years: off the total by {part.mean():.2%}, at most {part.max():.2%}")
    print("Men outlive women in", men_ahead(totals) | men_ahead(futures))


if __name__ == "__main__":
    main()
