"""Value simulated schemes whose richer members live longer, with and without rating by pension.

    python -m benchmarks.rating [--replicates 12]

A scheme has 20,000 male pensioners, observed in 2003-2012, with lognormal pensions. Its true rates are
SmoothAPC's for Danish men times a ratio that depends on the pension. The survivors are valued at 2%. The
truth is their value at their own true ratios in the nation's futures, by a plain loop. It takes about three
minutes, and needs no data.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness
from stackmort.arrays import Array
from stackmort.models.relative.ratio import relate

FIRST_YEAR, YEARS, INTEREST = 2003, 10, 0.02
#: The log ratio to the nation, from the age and from the log pension in standard deviations.
GRADIENTS: dict[str, Callable[[Array, Array], Array]] = {
    "none": lambda age, size: 0 * age * size,
    "the same at all ages": lambda age, size: -0.15 * size + 0 * age,
    "narrowing with age": lambda age, size: -0.3 * size * np.clip((100 - age) / 30, 0, None),
    "three steps": lambda age, size: 0.25 * (size < -0.5) - 0.35 * (size > 0.85) + 0 * age,
}


def simulate(rates: Array, gradient: str, lives: int, seed: int) -> pd.DataFrame:
    """Lives who retired at 62 in the last 35 years and reached the study. `rates` is (age from 0, year)."""
    rng = np.random.default_rng(seed)
    age, size = rng.uniform(52, 97, 3 * lives), rng.standard_normal(3 * lives)
    first, steps = np.maximum(62 - age, 0), np.arange(-35 * 4, YEARS * 4) / 4
    left, died = rng.exponential(size=age.size), np.full(age.size, np.inf)
    for time in steps:
        now = age + time + 1 / 8
        rate = rates[np.clip(now, 0, len(rates) - 1).astype(int), max(int(time), 0)]
        rate = rate * np.exp(GRADIENTS[gradient](now, size))
        lived = np.clip(age + time + 1 / 4 - 62, 0, 1 / 4)
        dies = np.isinf(died) & (left < rate * lived)
        died[dies] = (time + 1 / 4 - lived + left / rate)[dies]
        left -= rate * lived

    def date(years: Array) -> pd.Series:
        days = pd.to_timedelta(np.floor(np.where(years < YEARS, years, np.nan) * 365.25), "D")
        return pd.Series(pd.Timestamp(FIRST_YEAR, 1, 1) + days)

    table = {
        "sex": "M",
        "date of birth": date(-age),
        "date of entry": date(first),
        "date of death": date(died),
    }
    everyone = pd.DataFrame({**table, "pension": np.round(8000 * np.exp(0.9 * size), 2)})
    return everyone[died > first + 0.01].head(lives)


def true_values(book: pd.DataFrame, future: Array, gradient: str) -> Array:
    """The value of a yearly annuity due in each draw of `future`, which is (draw, age from 0, year)."""
    age, size = book["age"].to_numpy(), np.log(book["pension"].to_numpy() / 8000) / 0.9
    alive, values = np.ones((len(future), age.size)), np.zeros(len(future))
    for year in range(60):
        values += alive @ book["pension"].to_numpy() / (1 + INTEREST) ** year
        for whole, share in ((age // 1 + year, 1 - age % 1), (age // 1 + year + 1, age % 1)):
            rates = future[
                :, np.minimum(whole, future.shape[1] - 1).astype(int), min(year, future.shape[2] - 1)
            ]
            alive *= np.exp(-share * rates * np.exp(GRADIENTS[gradient](whole + 0.5, size)))
    return values


def from_birth(table: Array, first_age: int) -> Array:
    """Rates by (..., age, year) from age 0, from probabilities of dying that start at `first_age`."""
    rates = -np.log1p(-np.minimum(table, 0.99))
    return rates[..., np.maximum(np.arange(first_age + rates.shape[-2]) - first_age, 0), :]


def trial(nation: sm.Fit, gradient: str, seed: int) -> dict[str, float]:
    past = sm.death_probability(sm.MortalityData.from_rates(nation.fitted_rates, sex="male"))
    lives = simulate(from_birth(past.values[:, -YEARS:], 55), gradient, 20_000, seed)
    survivors = lives[lives["date of death"].isna()]
    ages = (pd.Timestamp(FIRST_YEAR + YEARS, 1, 1) - survivors["date of birth"]).dt.days / 365.25
    book = pd.DataFrame({"sex": "M", "age": ages, "pension": survivors["pension"]})
    few, many = nation.forecast(45, draws=40, seed=1000 + seed), nation.forecast(45, draws=1000, seed=seed)
    truth = true_values(book, from_birth(sm.death_probability(few).values, 55), gradient)
    # The loop can afford only a few futures, so their mean is corrected by that of the many.
    by_few, by_many = (sm.value(book, one, interest=INTEREST).mean().item() for one in (few, many))
    result = {}
    for name, rate_by in (("unrated", "none"), ("rated", "pension")):
        scheme = sm.tabulate(lives, end="2012-12-31", rate_by=rate_by)
        fit = relate(sm.Relative(nation.data, nation.model), nation, scheme, seed)
        values = sm.value(book, fit.forecast(45, draws=1000), interest=INTEREST).values
        low, high = np.quantile(values, [0.025, 0.975])
        result[f"{name} error"] = values.mean() / (truth.mean() * by_many / by_few) - 1
        result[f"{name} cover"] = np.mean((low < truth) & (truth < high))
    return result | {"moved": abs((1 + result["rated error"]) / (1 + result["unrated error"]) - 1)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=12)
    replicates = range(parser.parse_args().replicates)
    warnings.simplefilter("ignore", sm.StackmortWarning)
    danes = sm.load_example("denmark", sex="male").sel(age=slice(55, 98), year=slice(1983, None))
    nation = sm.SmoothAPC().fit(danes, seed=1)
    results = pd.DataFrame(
        {
            "gradient": gradient,
            **harness.kept(f"rating/{gradient}-{seed}", partial(trial, nation, gradient, seed)),
        }
        for seed in replicates
        for gradient in GRADIENTS
    ).groupby("gradient", sort=False)
    harness.show("Means over the schemes, in per cent", 100 * results.mean(), 2)
    harness.show("The most that rating moved a value, in per cent", 100 * results["moved"].max(), 2)


if __name__ == "__main__":
    main()
