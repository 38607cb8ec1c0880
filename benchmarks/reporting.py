"""How long life tables and the report take, and how close life tables are to the HMD's.

python benchmarks/reporting.py [folder of real data, by default ../shared/data]
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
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


def accuracy(belgium: sm.MortalityData, folder: Path) -> None:
    hmd = pd.read_csv(folder / "shapes/hmd-life-table/Belgium.txt", sep=r"\s+", skiprows=2, na_values=".")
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
    for deaths in sorted(folder.glob("hmd/*.Deaths_1x1.txt")):
        exposure = deaths.with_name(deaths.name.replace("Deaths", "Exposures"))
        sexes = [sm.read(deaths, exposure, sex=sex).sel(year=slice(1990, 2019)) for sex in ("female", "male")]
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


def report() -> None:
    data = sm.load_example("denmark", sex="female").sel(age=slice(50, 90), year=slice(1983, 2012))
    fit = sm.recommended().fit(data, seed=1)
    print("The report of the recommended ensemble, Danish women aged 50-90")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        for horizon in (10, 50):
            taken = seconds(partial(sm.write_report, fit.forecast(horizon), path), repeats=2)
            print(f"  horizon {horizon}: {taken}, {path.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    real = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data")
    counts = sm.read(real / "hmd/BEL.Deaths_1x1.txt", real / "hmd/BEL.Exposures_1x1.txt", sex="total")
    with caveat_stated():
        accuracy(counts, real)
    closure(real)
    life_tables(counts)
    report()
