"""The present value of payments that last as long as a life does."""

from typing import Literal

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.data.limits import LAST_AGE
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.life_tables.lives import Basis, Lives, Source
from stackmort.valuation.interest import Interest, YieldCurve


def annuity(
    source: Source,
    age: int = 65,
    *,
    interest: Interest = 0.02,
    basis: Basis = "period",
    timing: Literal["due", "immediate"] = "due",
    deferral: int = 0,
    until: int | None = None,
    include_observed: bool = False,
) -> xr.DataArray:
    """The expected present value of 1 a year, paid yearly while a life now aged exactly `age` survives.

        sum over payment times t of (1 + interest_t)^-t P(alive at age + t)

    The parameters not listed here, and the result's dimensions, are those of `life_expectancy`.

    Parameters
    ----------
    interest
        An effective annual rate, such as 0.02. Or a yield curve of such spot rates: a list for the terms
        1, 2, 3, ..., a dict or Series by term in years, or a file. The curve is linear between its
        terms and flat beyond its ends.
    timing
        ``"due"`` pays at the start of each year, and ``"immediate"`` at its end.
    deferral
        The years before the first year of payment starts.
    until
        The birthday on which the last year of payment ends. By default the annuity is for life.

    Examples
    --------
    >>> from stackmort.reading.example import load_example
    >>> round(annuity(load_example("denmark", sex="female"), 65, interest=0.02).sel(year=2012).item(), 1)
    16.6
    """
    require_choice("timing", timing, ("due", "immediate"))
    require_integer("deferral", deferral, minimum=0)
    curve = YieldCurve(interest)
    lives = Lives(source, age, until, basis, include_observed)
    end = until or LAST_AGE
    if deferral and age + deferral >= end:
        raise InputError(
            f"Deferred {deferral} years from age {age}, payments would start at {age + deferral}, and they "
            f"end at {end}. The deferral is a number of years, not an age; shorten it."
        )
    late = timing == "immediate"
    times = np.arange(end - age + late if until else max(end - age, curve.terms[-1]) + 1)
    payments = curve.discount(times) * (times >= deferral + late)

    def present_value(rates: Array, probability: Array) -> Array:
        surviving = 1 - probability
        if until is None:
            surviving[-1] = np.exp(-rates[-1])
        alive = surviving.take(range(times.size - 1), axis=0, mode="clip").cumprod(axis=0)
        value = payments[0] + np.tensordot(payments[1:], alive, 1)
        if until:
            return value
        # From here on both the force of mortality and the interest are constant: a geometric series.
        ratio = surviving[-1] / (1 + curve.rates[-1])
        if (ratio >= 1).any():
            raise InputError(
                f"At an interest of {curve.rates[-1]:g}, payments gain value faster than the oldest die, so "
                "the annuity has no finite value. Raise the interest, or end the payments with until."
            )
        return value + payments[-1] * alive[-1] * ratio / (1 - ratio)

    return lives.value("annuity", present_value).assign_attrs(timing=timing)
