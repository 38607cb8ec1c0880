"""Books and futures for the tests of valuation, and a plain loop that values them."""

import math

import numpy as np
import pandas as pd

from stackmort import life_table
from tests.valuation.toys import forecast_of, from_rates, logistic

AGES = range(50, 105)
OTHER = {"male": "female", "female": "male"}


def futures_of(draws=3, horizon=56, seed=0, ages=AGES):
    """Both sexes from 2001 on, with rates that differ in every cell and fall at each draw's own pace."""
    rng = np.random.default_rng(seed)
    trend = np.exp(rng.normal(-0.015, 0.005, (draws, 1, 1)) * np.arange(horizon))
    futures = {}
    for sex, level in (("male", -2.7), ("female", -3.1)):
        rates = logistic(ages, level)[:, None] * trend * rng.lognormal(0, 0.03, (draws, len(ages), horizon))
        futures["Toy", sex] = forecast_of(rates, from_rates(logistic(ages, level), ages, sex=sex))
    return futures


def steady(rate, sex="male", draws=1, horizon=60):
    """A force of mortality that is the same at every age and in every year."""
    return forecast_of(np.full((draws, 41, horizon), rate), from_rates(rate, range(50, 91), sex=sex))


def mixed_book(size, seed=0, ages=(53, 95)):
    """Fractional ages, deferred and rising pensions, and spouses of either sex."""
    rng = np.random.default_rng(seed)
    age, sex = rng.uniform(*ages, size), rng.choice(["male", "female"], size)
    return pd.DataFrame(
        {
            "sex": sex,
            "age": age,
            "pension": rng.lognormal(9, 0.6, size).round(2),
            "retirement_age": rng.choice([60, 65, 66.5], size),
            "increase": rng.choice([0, 0.025, -0.01], size),
            "spouse_share": rng.choice([0, 0.5, 2 / 3], size),
            "spouse_age": age + rng.uniform(-3, 3, size),
            "spouse_sex": np.where(rng.random(size) < 0.2, sex, [OTHER[one] for one in sex]),
            "revaluation": rng.choice([0, 0.05], size),
        }
    )


def survival(table, age, times):
    """Along a life's own line through the cells of (age from 50, year), one piece at a time."""
    alive, hazard, now = [], 0.0, 0.0
    for time in times:
        while now < time - 1e-12:
            whole, year = math.floor(age + now + 1e-11), math.floor(now + 1e-11)
            until = min(time, year + 1, whole + 1 - age)
            hazard += (until - now) * table[min(whole - 50, 70)][min(year, len(table[0]) - 1)]
            now = until
        alive.append(math.exp(-hazard))
    return np.array(alive)


def looped(book, futures, discount, frequency=1, timing="due", stress=1, years=110):
    """For each draw and member: the mean and variance of the present value, and the payments by period."""
    periods = np.arange(years * frequency)
    times = (periods + (timing == "immediate")) / frequency
    worth = np.array([discount(time) for time in times])
    tables = {sex: life_table(forecast)["rates"].values for (_, sex), forecast in futures.items()}
    tables = {sex: -np.log(1 - stress * (1 - np.exp(-rates))) for sex, rates in tables.items()}
    draws = len(next(iter(tables.values())))
    means, variances = np.zeros((2, draws, len(book)))
    flows = np.zeros((draws, periods.size))
    for draw in range(draws):
        listed = {sex: rates[draw].tolist() for sex, rates in tables.items()}
        for row, life in enumerate(book.to_dict("records")):
            start, increase = life.get("retirement_age", 0) - life["age"], life.get("increase", 0)
            deferred = np.clip(start, 0, periods // frequency)
            amount = life["pension"] / frequency * (1 + life.get("revaluation", increase)) ** deferred
            amount *= (1 + increase) ** (periods // frequency - deferred)
            own = amount * [min(max((period + 1) - start * frequency, 0), 1) for period in periods]
            member = survival(listed[life["sex"]], life["age"], times)
            share, spouse = life.get("spouse_share", 0), 0 * member
            if share:
                spouse = survival(listed[life["spouse_sex"]], life["spouse_age"], times)
            flows[draw] += (paid := own * member + share * amount * spouse * (1 - member))
            means[draw, row] = paid @ worth
            if frequency == 1:
                variances[draw, row] = _variance(own * worth, share * amount * worth, member, spouse)
    return means, variances, flows


def _variance(own, reversion, member, spouse):
    """Over every pair of the numbers of payment dates that the two lives see."""
    chance = np.outer(*(-np.diff([1, *alive, 0]) for alive in (member, spouse)))
    own, reversion = np.cumsum([0, *own]), np.cumsum([0, *reversion])
    outcome = own[:, None] + np.maximum(reversion - reversion[:, None], 0)
    return (chance * outcome**2).sum() - (chance * outcome).sum() ** 2
