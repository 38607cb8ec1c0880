"""Shocks and incomplete years in real series.

``series`` cuts each population of a folder at every year from 1970, as a user might have had it, and counts
what is set aside. ``pandemic`` measures how far adding 2020-2021 moves each model's rates of 2031.
"""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import RECENT_COUNTRIES, parser, populations, show
from stackmort.core.screening import screen


def pandemic(hmd: Path) -> None:
    """The change in the mean log rate at ages 60-85, for men fitted from 1990."""
    warnings.simplefilter("ignore", sm.StackmortWarning)
    stack = sm.Ensemble(
        [
            *sm.published(),
            sm.M7(),
            sm.Plat(),
            sm.RandomWalk(),
            sm.LeeCarterSVD(),
            sm.LeeCarterPoisson(),
            sm.SmoothAPC(),
        ]
    )
    rates = {}
    for (country, _), data in populations(hmd, RECENT_COUNTRIES).sel(sex="male", age=slice(60, 85)).items():
        for last in (2019, 2021):
            part = data.sel(year=slice(1990, last))
            fit = stack.fit(part, seed=1)
            for name, one in {
                **fit.members,
                "stack": fit,
                "default": sm.recommended().fit(part, seed=1),
            }.items():
                rates[last, name, country] = (
                    np.log(one.forecast(2031 - last).rates.sel(year=2031)).mean().item()
                )
    table = pd.Series(rates)
    moves = (table[2021] - table[2019]).unstack()
    show("The change in 2031", moves.assign(mean=moves.mean(axis=1)))


def series(hmd: Path) -> None:
    counts, shocked, cut = Counter[str](), Counter[str](), []
    for (country, sex), data in sm.read_panel(hmd).sel(age=slice(50, 90)).items():
        for last in range(max(1970, data.years[0] + 11), data.years[-1] + 1):
            series = data.sel(year=slice(last - 29, last))
            if not series.observed[:, -1].any():
                continue
            found = screen(series)
            counts["series"] += 1
            if found.excess is not None:
                counts["with a shock"] += 1
                counts["ending in a shock"] += last in found.excess["year"]
                shocked.update(f"{country} {year}" for year in found.excess["year"].values)
            if "incomplete" in " ".join(found.notes):
                cut.append(f"{country} {sex} {last}")
            deaths = series.deaths * np.where(series.years == last, 0.8, 1)
            notes = screen(sm.MortalityData(deaths, series.exposure)).notes
            counts["caught with 80% of the last year's deaths"] += "incomplete" in " ".join(notes)
    print(*(f"{name}: {count}" for name, count in counts.items()), sep="\n")
    print("Real last years taken to be incomplete:", ", ".join(cut) or "none")
    print("Shocks:", ", ".join(sorted(shocked)))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["series", "pandemic"])
    args = arguments.parse_args()
    {"series": series, "pandemic": pandemic}[args.part](args.hmd)
