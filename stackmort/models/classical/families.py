"""The classical models, and `GAPC`, which builds any of their kind. `StanModel` has their options."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from stackmort.core.options import SAVED_BY_NAME, function_name
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice
from stackmort.models.classical.model import StanModel
from stackmort.models.classical.structure import Structure, Term

_WRITTEN = {"flat": "", "slope": "(x - mean age) "}


@dataclass(frozen=True, kw_only=True, repr=False)
class GAPC(StanModel):
    """Any model of the generalised age-period-cohort family, from its terms::

        log rate(x, t) = level(x) + sum_k loading_k(x) period_k(t) + cohort_loading(x) cohort_effect(t - x)

    A term says what a loading is: ``"flat"`` is one, ``"slope"`` is the age less the mean age, ``"free"`` is
    learned, and a function is given the ages in years. The constraints that identify the model follow from
    its terms.

    Parameters
    ----------
    period
        One term for each period index.
    age_level
        Whether each age has a level. Without one, the indexes' means make the curve over age.
    cohort
        The term of the cohort effect, if there is one.
    index
        The indexes' yearly steps are independent, or with ``"ar1"`` they persist.

    Examples
    --------
    Lee-Carter with a second factor, and M8:

    >>> two = GAPC(period=("free", "free"))
    >>> m8 = GAPC(age_level=False, period=("flat", "slope"), cohort=lambda age: 110 - age)
    """

    period: tuple[Term, ...] = field(default=("free",), metadata=SAVED_BY_NAME)
    age_level: bool = True
    cohort: Term | None = field(default=None, metadata=SAVED_BY_NAME)
    index: Literal["random_walk", "ar1"] = "random_walk"

    def __post_init__(self) -> None:
        super().__post_init__()
        period = tuple(self.period) if isinstance(self.period, tuple | list) else (self.period,)
        object.__setattr__(self, "period", period)
        if not period:
            raise InputError("GAPC needs at least one period term.")
        for term in self.by_name.values():
            if not callable(term):
                require_choice("A term that is not a function of age", term, ("flat", "slope", "free"))

    @property
    def description(self) -> str:
        paths = [*(f"period_{k + 1}(t)" for k in range(len(self.period))), "cohort_effect(t - x)"]
        parts = [
            (f"{function_name(term)}(x) " if callable(term) else _WRITTEN.get(term, f"{name}(x) ")) + path
            for (name, term), path in zip(self.by_name.items(), paths, strict=True)
        ]
        parts = ["level(x)"] * self.age_level + parts[: len(self.period) + bool(self.cohort)]
        steps = "follow an AR(1) about their drift" if self.index == "ar1" else "are independent"
        cohort = " The cohort effect is a stationary AR(1)." if self.cohort else ""
        return self._with_priors(f"""A model of the generalised age-period-cohort family::

    log rate(x, t) = {" + ".join(parts)}

The yearly steps of the period indexes {steps}.{cohort}

References
----------
A. M. Villegas, V. K. Kaishev and P. Millossovich (2018). StMoMo: an R package for stochastic mortality
modeling. Journal of Statistical Software 84(3).""")

    def check(self, data: MortalityData) -> None:
        super().check(data)
        structure = Structure(self, data)
        *period, cohort = structure.shapes.values()
        fixed = np.array(period)[~structure.is_free]
        if not cohort.any() or (len(fixed) and np.linalg.matrix_rank(fixed) < len(fixed)):
            raise UnsuitableDataError(
                f"At ages {data.ages[0]}-{data.ages[-1]}, a term of {self!r} is zero or is a mix of the "
                "other period terms, so nothing can be learned of it. Leave that term out."
            )


class LC(StanModel):
    """Lee-Carter: each age improves at its own pace along one period index::

        log rate(x, t) = level(x) + loading(x) period(t)

    The index is a random walk with drift and has mean zero. The loadings average one.

    References
    ----------
    R. D. Lee and L. R. Carter (1992). Modeling and forecasting U.S. mortality. Journal of the American
    Statistical Association 87(419).
    """

    period = ("free",)


class RH(StanModel):
    """Renshaw-Haberman: Lee-Carter with an effect of the year of birth::

        log rate(x, t) = level(x) + loading(x) period(t) + cohort_effect(t - x)

    The index is a random walk with drift. The cohort effect is a stationary AR(1) with no level or trend.

    References
    ----------
    A. E. Renshaw and S. Haberman (2006). A cohort-based extension to the Lee-Carter model for mortality
    reduction factors. Insurance: Mathematics and Economics 38(3).
    """

    period = ("free",)
    cohort = "flat"


class APC(StanModel):
    """Age-period-cohort: every age improves alike, apart from an effect of the year of birth::

        log rate(x, t) = level(x) + period(t) + cohort_effect(t - x)

    The index is a random walk with drift. The cohort effect is a stationary AR(1) with no level or trend.

    References
    ----------
    A. J. G. Cairns and others (2009). A quantitative comparison of stochastic mortality models using data
    from England and Wales and the United States. North American Actuarial Journal 13(1).
    """

    period = ("flat",)
    cohort = "flat"


class CBD(StanModel):
    """Cairns-Blake-Dowd, for adult ages: in each year the log rate is a straight line in age::

        log rate(x, t) = period_1(t) + (x - mean age) period_2(t)

    The two indexes are a correlated random walk with drift.

    References
    ----------
    A. J. G. Cairns, D. Blake and K. Dowd (2006). A two-factor model for stochastic mortality with parameter
    uncertainty: theory and calibration. Journal of Risk and Insurance 73(4).
    """

    period = ("flat", "slope")
    age_level = False


class M6(StanModel):
    """CBD with an effect of the year of birth, for adult ages::

        log rate(x, t) = period_1(t) + (x - mean age) period_2(t) + cohort_effect(t - x)

    The indexes are a correlated random walk with drift. The cohort effect is a stationary AR(1) with no level
    or trend.

    References
    ----------
    A. J. G. Cairns and others (2009). A quantitative comparison of stochastic mortality models using data
    from England and Wales and the United States. North American Actuarial Journal 13(1).
    """

    period = ("flat", "slope")
    age_level = False
    cohort = "flat"


class M7(StanModel):
    """M6 with a quadratic term in age, for adult ages::

        log rate(x, t) = period_1(t) + (x - m) period_2(t) + ((x - m)^2 - v) period_3(t)
                         + cohort_effect(t - x)

    Here m and v are the mean and variance of the ages. The indexes are a correlated random walk with drift.
    The cohort effect is a stationary AR(1) with no level, trend or curvature. The priors of the third index
    are centred on zero, and are a twentieth as wide as those of the second.

    References
    ----------
    A. J. G. Cairns and others (2009). A quantitative comparison of stochastic mortality models using data
    from England and Wales and the United States. North American Actuarial Journal 13(1).
    """

    period = ("flat", "slope", "curve")
    age_level = False
    cohort = "flat"


class Plat(StanModel):
    """Plat: an age level, three period indexes and a cohort effect, for wide ranges of age::

        log rate(x, t) = level(x) + period_1(t) + (m - x) period_2(t) + max(m - x, 0) period_3(t)
                         + cohort_effect(t - x)

    Here m is the mean age. The indexes are a correlated random walk with drift. The cohort effect is a
    stationary AR(1) with no level, trend or curvature.

    References
    ----------
    R. Plat (2009). On stochastic mortality modeling. Insurance: Mathematics and Economics 45(3).
    """

    period = ("flat", "falling", "young")
    cohort = "flat"
