"""Value simulated schemes whose records have the usual faults, and count false alarms on clean records.

    python -m benchmarks.records [--lives 20000] [--replicates 8] [--clean 300]

Pensioners die by a Gompertz law that improves by 1.5% a year, more in winter, and less the larger their
pension. The survivors are valued at 2%, and the truth is a plain sum at their own true rates. The clean
schemes differ in size, length, growth and gradient, and half of them pass through a pandemic. It takes about
ten minutes, and needs no data.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness
from stackmort.arrays import Array

END, INTEREST, PAST = pd.Timestamp("2020-01-01"), 0.02, 45
#: How many retire at 62, from the years before the end and the length of the study.
SHAPES: dict[str, Callable[[Array, int], Array]] = {
    "steady": lambda ago, years: ago**0,
    "growing": lambda ago, years: np.exp(-0.08 * ago),
    "closed": lambda ago, years: 1.0 * (ago > years),
    "maturing": lambda ago, years: np.exp(-(((ago - 20) / 10) ** 2)),
}


def true_rate(age: Array, time: Array | float, size: Array | float, gradient: float = 0.3) -> Array:
    """The force of mortality at a time in years from the end, for a log pension in standard deviations."""
    narrowing = np.clip((100 - age) / 30, 0, None)
    return np.minimum(0.012 * np.exp(0.1 * (age - 65) - 0.015 * time - gradient * size * narrowing), 0.8)


def simulate(
    lives: int,
    seed: int,
    years: int = 10,
    shape: str = "steady",
    gradient: float = 0.3,
    pandemic: bool = False,
) -> pd.DataFrame:
    """The lives who were there in the last `years`. Times are in years from the end."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, PAST, 10_000)[1:]
    chances = SHAPES[shape](grid, years)
    entry = -rng.choice(grid, 3 * lives, p=chances / chances.sum())
    birth, size = entry - rng.uniform(58, 66, entry.size), rng.standard_normal(entry.size)
    days = np.arange(-PAST * 365, 1) / 365
    weather = 1 + 0.15 * np.cos(2 * np.pi * (days - rng.choice([0.05, 0.55])))
    if pandemic:  # two waves, as in England in April 2020 and January 2021
        first = -rng.uniform(0, min(years, 5))
        weather *= (
            1 + np.exp(-(((days - first) / 0.08) ** 2)) + 0.5 * np.exp(-(((days - first - 0.75) / 0.12) ** 2))
        )
    clock = np.cumsum(weather) / 365
    joined, left, death = np.interp(entry, days, clock), rng.exponential(size=entry.size), entry * np.nan
    for year in range(-PAST, 0):
        start, stop = np.interp([year, year + 1], days, clock)
        rows = np.flatnonzero(np.isnan(death) & (joined < stop))
        rate = true_rate(year + 0.5 - birth[rows], year + 0.5, size[rows], gradient)
        reached = np.maximum(joined[rows], start) + left[rows] / rate
        death[rows[reached < stop]] = np.interp(reached[reached < stop], clock, days)
        left[rows] = (reached - stop) * rate
    pension = np.round(8000 * np.exp(0.9 * size), 2)
    table = pd.DataFrame({"birth": birth, "entry": entry, "death": death, "pension": pension})
    return table[~(death < -years)].head(lives)


def as_file(lives: pd.DataFrame) -> pd.DataFrame:
    """The lives with dates, as a scheme would hold them."""
    times = {name: lives[name] * 365.25 // 1 for name in ("birth", "entry", "death")}
    return lives.assign(sex="M", **{name: END + pd.to_timedelta(days, "D") for name, days in times.items()})


def with_fault(lives: pd.DataFrame, fault: str, years: int = 10) -> pd.DataFrame:
    """The file of some lives, with one of the `FAULTS`."""
    rng, ago = np.random.default_rng(len(lives)), -lives["death"]
    changes = {
        "frozen pensions": {"pension": lives["pension"] / 1.03 ** ago.fillna(0)},
        "early entries": {"entry": lives["entry"]},
        "late reports": {"death": lives["death"].where(ago > rng.exponential(0.3, len(lives)))},
        "no reports for 4 months": {"death": lives["death"].where(ago > 1 / 3)},
    }
    return as_file(lives.assign(entry=lives["entry"].clip(-years)).assign(**changes.get(fault, {})))


FAULTS = (
    "none",
    "frozen pensions",
    "early entries",
    "late reports",
    "no reports for 4 months",
    "ends in March",
)


def true_value(book: pd.DataFrame) -> float:
    """The value of yearly annuities due, at the members' own rates."""
    size, times = np.log(book["pension"].to_numpy() / 8000) / 0.9, np.arange(55)[:, None]
    rates = true_rate(book["age"].to_numpy() + times + 0.5, times + 0.5, size)
    return float(
        np.sum(np.exp(rates - rates.cumsum(axis=0)) / (1 + INTEREST) ** times * book["pension"].to_numpy())
    )


def nation() -> sm.MortalityData:
    """A population so large that its forecast is all but the truth."""
    ages, years = np.arange(55, 106), np.arange(END.year - PAST - 1, END.year)
    rates = pd.DataFrame(1.1 * true_rate(ages[:, None] + 0.5, years - END.year + 0.5, 0), ages, years)
    deaths = rates * 0 + np.random.default_rng(0).poisson(1e6 * rates)
    return sm.MortalityData(deaths, rates * 0 + 1e6, sex="male")


def errors(size: int, fault: str, seed: int) -> dict[str, float]:
    """The value's error by default, and with the remedies turned off. NaN where the reader stops."""
    lives = simulate(size, seed)
    alive = lives[lives["death"].isna()]
    book, result = pd.DataFrame({"sex": "M", "age": -alive["birth"], "pension": alive["pension"]}), {}
    end = "2019-03-31" if fault == "ends in March" else 2019
    off = {"rate_by": "none"} if fault == "none" else {"check": False, "pension_increase": 0}
    for name, options in (("turned off", off), ("default", {})):
        try:
            scheme = sm.tabulate(with_fault(lives, fault), end=end, **options)
        except sm.InputError:
            result[name] = np.nan
            continue
        futures = (
            sm.Relative(nation(), sm.LeeCarterSVD()).fit(scheme, seed=seed).forecast(45, draws=200, seed=seed)
        )
        result[name] = sm.value(book, futures, interest=INTEREST).mean().item() / true_value(book) - 1
    return result


def alarms(size: int, seed: int) -> dict[str, bool]:
    """What was done to the clean records of a random scheme."""
    rng = np.random.default_rng([size, seed])
    years, gradient = int(rng.choice([3, 5, 10, 20])), rng.choice([0, 0.15, 0.3])
    lives = simulate(size, seed, years, rng.choice(list(SHAPES)), gradient, pandemic=seed % 2 == 1)
    # Later generations have larger pensions.
    lives["pension"] *= np.exp(rng.uniform(0, 0.03) * (lives["birth"] + 75))
    try:
        notes = " ".join(sm.tabulate(with_fault(lives, "none", years)).notes)
    except sm.InputError:
        notes = "stopped"
    signs = {
        "stopped": "^stopped",
        "cut": "left out\\. |study ends",
        "revalued": "raised by",
        "thin start": "slowly",
    }
    found = {name: bool(re.search(sign, notes)) for name, sign in signs.items()}
    return found | {"any": any(found.values())}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--lives", type=int, default=20_000)
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument(
        "--clean", type=int, default=300, help="schemes of each size; a third for the largest"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    if args.replicates:
        rows = {
            (fault, seed): harness.kept(
                f"records/{args.lives}-{fault}-{seed}", partial(errors, args.lives, fault, seed)
            )
            for fault in FAULTS
            for seed in range(args.replicates)
        }
        by_fault = 100 * pd.DataFrame(rows).T
        harness.show(
            "The value's error, in per cent",
            by_fault.groupby(level=0, sort=False).agg(["mean", "std", "count"]),
            1,
        )
    if args.clean:
        counts = {2000: args.clean, 5000: args.clean, 20_000: args.clean, 100_000: args.clean // 3}
        shares = {
            size: pd.DataFrame(
                harness.kept(f"records/clean-{size}-{seed}", partial(alarms, size, seed))
                for seed in range(count)
            ).mean()
            for size, count in counts.items()
        }
        harness.show("Clean schemes, in per cent, by their number of lives", 100 * pd.DataFrame(shares).T, 1)


if __name__ == "__main__":
    main()
