"""How long life tables take, and how close they are to the HMD's.

python -m benchmarks.reporting --hmd FOLDER [--life-table BEL.bltper_1x1.txt]
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness
from stackmort.reporting.measures import caveat_stated


def seconds(work: Callable[[], object], repeats: int = 3) -> str:
    """The CPU time of the first call, which pays for imports and fresh memory, and the least of all."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return f"{times[0]:.2f} s at first, {min(times):.2f} s at best"


def grouped(data: sm.MortalityData, last: int) -> sm.MortalityData:
    starts = [0, 1, *range(5, last + 1, 5)]
    tables = (np.add.reduceat(table.values, starts) for table in (data.deaths, data.exposure))
    deaths, exposure = (pd.DataFrame(table, starts, data.years) for table in tables)
    return sm.MortalityData(deaths, exposure, age_width=[*np.diff(starts), np.inf])


def accuracy(belgium: sm.MortalityData, life_table: Path) -> None:
    hmd = pd.read_csv(life_table, sep=r"\s+", skiprows=2, na_values=".")
    variants = {"0-110+": belgium}
    variants |= {f"0-{last}": belgium.sel(age=slice(0, last)) for last in (100, 90, 84)}
    variants |= {f"groups to {last}+": grouped(belgium, last) for last in (110, 85)}
    print("Largest error against the HMD's life expectancy at 0 and 65, Belgium 1950-2020")
    for name, data in variants.items():
        errors = [
            sm.life_expectancy(data, age).to_series() - hmd[hmd["Age"] == str(age)].set_index("Year")["ex"]
            for age in (0, 65)
        ]
        print(f"  {name}: " + ", ".join(f"{error.loc[1950:2020].abs().max():.3f}" for error in errors))


def closure(folder: Path) -> None:
    print("Largest change in life expectancy at 65 when the data stop at 90 or 100, either sex, 1990-2019")
    for country in harness.PANEL_COUNTRIES:
        sexes = list(harness.populations(folder, [country]).sel(year=slice(1990, 2019)).values())
        changes = [
            max(
                abs(sm.life_expectancy(data.sel(age=slice(0, last))) - sm.life_expectancy(data)).max().item()
                for data in sexes
            )
            for last in (90, 100)
        ]
        print(f"  {sexes[0].name}: " + ", ".join(f"{change:.3f}" for change in changes))


def life_tables(belgium: sm.MortalityData) -> None:
    data = belgium.sel(age=slice(0, 100), year=slice(1990, 2019))
    forecast = sm.RandomWalk().fit(data, seed=1).forecast(50)
    print("4,000 draws x 101 ages x 50 years")
    for function in (sm.life_table, sm.death_probability, sm.life_expectancy, sm.annuity):
        print(f"  {function.__name__}: {seconds(partial(function, forecast))}")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--life-table", type=Path, help="the HMD's Belgian life table for both sexes")
    args = parser.parse_args()
    belgium = harness.population(args.hmd, "BEL", "total")
    if args.life_table:
        with caveat_stated():
            accuracy(belgium, args.life_table)
    closure(args.hmd)
    life_tables(belgium)


if __name__ == "__main__":
    main()
