"""The classical models. Their options are those of `StanModel`."""

import numpy as np

from stackmort.models.classical.model import StanModel
from stackmort.models.classical.terms import FLAT, LEARNED, SLOPE, PeriodTerm, Terms


class LC(StanModel):
    """Lee-Carter: each age improves at its own pace along one period index.

        log rate(x, t) = level(x) + loading(x) period(t)

    The index is a random walk with drift and has mean zero. The loadings average one.
    """

    _program = "lc.stan"
    _terms = Terms((LEARNED,))


class RH(StanModel):
    """Renshaw-Haberman: Lee-Carter with an effect of the year of birth.

        log rate(x, t) = level(x) + loading(x) period(t) + cohort_effect(t - x)

    The cohort effect is a stationary AR(1) with no level and no linear trend.
    """

    _program = "rh.stan"
    _terms = Terms((LEARNED,), cohort_constraints=2)


class APC(StanModel):
    """Age-period-cohort: every age improves alike, apart from an effect of the year of birth.

        log rate(x, t) = level(x) + period(t) + cohort_effect(t - x)

    The index is a random walk with drift; the cohort effect a stationary AR(1) with no level or trend.
    """

    _program = "apc.stan"
    _terms = Terms((FLAT,), cohort_constraints=2)


class CBD(StanModel):
    """Cairns-Blake-Dowd: in each year the log rate is a straight line in age. For adult ages only.

        log rate(x, t) = period_1(t) + (x - mean age) period_2(t)

    The two indexes are a correlated random walk with drift.
    """

    _program = "cbd.stan"
    _terms = Terms((FLAT, SLOPE), has_age_level=False)


class M6(StanModel):
    """CBD with an effect of the year of birth. For adult ages only.

        log rate(x, t) = period_1(t) + (x - mean age) period_2(t) + cohort_effect(t - x)

    The cohort effect is a stationary AR(1) with no level and no linear trend.
    """

    _program = "m6.stan"
    _terms = Terms((FLAT, SLOPE), has_age_level=False, cohort_constraints=2)


class M7(StanModel):
    """M6 with a quadratic term in age. For adult ages only.

        log rate(x, t) = period_1(t) + (x - m) period_2(t) + ((x - m)^2 - v) period_3(t)
                         + cohort_effect(t - x)

    Here m and v are the mean and variance of the ages. The indexes are a correlated random walk with drift.
    The cohort effect is a stationary AR(1) with no level, trend or curvature.
    """

    _program = "m7.stan"
    _terms = Terms(
        (FLAT, SLOPE, PeriodTerm(lambda age: age**2 - age.var(), degree=2)),
        has_age_level=False,
        cohort_constraints=3,
    )


class Plat(StanModel):
    """Plat: an age level, three period indexes and a cohort effect, for wide ranges of age.

        log rate(x, t) = level(x) + period_1(t) + (m - x) period_2(t) + max(m - x, 0) period_3(t)
                         + cohort_effect(t - x)

    Here m is the mean age. The indexes are a correlated random walk with drift. The cohort effect is a
    stationary AR(1) with no level, trend or curvature.
    """

    _program = "plat.stan"
    _terms = Terms(
        (FLAT, PeriodTerm(np.negative, degree=1), PeriodTerm(lambda age: np.maximum(-age, 0), degree=1)),
        cohort_constraints=3,
    )
