"""What happens within one year of age, and within one age group. Arrays have age as their first axis."""

import numpy as np

from stackmort.arrays import Array

# Andreev and Kingkade (2015): the mean age at death of infants is piecewise linear in their death rate.
_INFANT_RULE = {
    "male": ((0.0, 0.02300, 0.08307), (0.14929, 0.10339, 0.29915)),
    "female": ((0.0, 0.01724, 0.06891), (0.14903, 0.11360, 0.31411)),
}
#: Where a group such as 0-4 hides the infants, their rate is taken to be this many times the others'.
INFANT_RATIO = 20.0
#: The rate that stands for q = 1. It is finite, and gives exactly that in floating point.
CERTAIN_DEATH = 40.0
_TINY = 1e-300


def infant_age_at_death(rate: Array, sex: str | None) -> Array:
    """The mean age of those who die before their first birthday. Both sexes together take the average."""
    rules = [_INFANT_RULE[sex]] if sex in _INFANT_RULE else list(_INFANT_RULE.values())
    return np.mean([np.interp(rate, *rule) for rule in rules], axis=0)


def dying(rates: Array, first_age: int, sex: str | None, is_open: bool = False) -> Array:
    """The probability of dying in each year of age: a constant force of mortality, except for infants.

    With `is_open`, the last row stands for the rest of life, so all die in it.
    """
    probability = -np.expm1(-rates)
    if first_age == 0:
        probability[0] = np.minimum(rates[0] / (1 + (1 - infant_age_at_death(rates[0], sex)) * rates[0]), 1)
    if is_open:
        probability[-1] = np.where(np.isnan(rates[-1]), np.nan, 1)
    return probability


def rates_of(probability: Array, first_age: int, sex: str | None) -> Array:
    """The inverse of `dying`."""
    probability = np.where(certain := probability >= 1, 0, probability)
    rates = -np.log1p(-probability)
    for _ in range(8 if first_age == 0 else 0):
        rates[0] = probability[0] / (1 - (1 - infant_age_at_death(rates[0], sex)) * probability[0])
    rates[certain] = CERTAIN_DEATH
    return rates


def years_lived(rates: Array, probability: Array) -> Array:
    """The time lived in each year of age by one who starts it. A rate is deaths over this time."""
    return (probability + _TINY) / (rates + _TINY)


def remaining(rates: Array, probability: Array) -> Array:
    """The time lived from each age to the end of the table, by one who has reached that age."""
    expectancy = years_lived(rates, probability)
    for row in range(len(rates) - 2, -1, -1):
        expectancy[row] += (1 - probability[row]) * expectancy[row + 1]
    return expectancy


def scale_to_rate(shape: Array, rate: Array, first_age: int, sex: str | None, *, is_open: bool) -> Array:
    """Scale a run of single-age rates so that their life table gives the whole run the death rate `rate`."""

    def log_error(log_scale: Array) -> Array:
        rates = shape * np.exp(log_scale)
        probability = dying(rates, first_age, sex, is_open)
        return np.log((1 - np.prod(1 - probability, axis=0)) / remaining(rates, probability)[0] / target)

    # So few die at lower rates that the scale is in proportion to them.
    target = np.fmax(rate, 1e-6)
    log_scale = np.log(target / shape[: 2 if is_open else None].mean(axis=0))
    error, slope = log_error(log_scale), np.ones_like(rate)
    for _ in range(50):
        if not (np.abs(error) > 1e-7).any():
            break
        step = -error / slope
        log_scale += step
        before, error = error, log_error(log_scale)
        slope = np.clip(np.divide(error - before, step, out=slope, where=step != 0), 0.2, 5)
    return shape * np.exp(log_scale - error / slope) * (rate / target)


def split_groups(rates: Array, ages: np.ndarray, widths: Array, sex: str | None) -> Array:
    """Rates at single ages that reproduce each closed group's rate.

    Within a group the log rate is a line, with the mean of the slopes to the two neighbouring groups.
    """
    if (widths == 1).all():
        return rates
    between = (np.diff(np.log(np.where(rates > 0, rates, np.nan)).T) / np.diff(ages + widths / 2)).T
    if ages[0] == 0:
        between[:1] = np.nan  # The fall after infancy says nothing about the slope in childhood.
    parts = list(rates[:, None])
    for row in np.flatnonzero(widths > 1):
        age, sides = ages[row], between[max(row - 1, 0) : row + 1]
        slope = np.nansum(sides, axis=0) / np.maximum(np.isfinite(sides).sum(axis=0), 1)
        shape = np.exp(np.multiply.outer(np.arange(widths[row]), np.clip(slope, -0.3, 0.3) * (age > 0)))
        if age == 0:
            shape[0] *= INFANT_RATIO
        parts[row] = scale_to_rate(shape, rates[row], age, sex, is_open=False)
    return np.concatenate(parts)
