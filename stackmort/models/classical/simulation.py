"""Deaths simulated from a classical model's parameters."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.core.likelihood import add_overdispersion
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.models.classical.processes import random_walk, sample_cohort_effect
from stackmort.models.classical.structure import ClassicalStructure


def simulate_deaths(
    structure: ClassicalStructure,
    given: Mapping[str, ArrayLike],
    like: MortalityData,
    overdispersed: bool,
    rng: np.random.Generator,
) -> MortalityData:
    """Deaths on the exposures of `like`. Paths that are not given are drawn from their processes."""
    terms, ages, factors = structure.terms, structure.ages.size, structure.terms.factors

    def take(name: str, *shape: int, low: float = -np.inf, high: float = np.inf) -> Array:
        """A parameter as a single draw."""
        if name not in given:
            raise InputError(
                f"The parameters have no {name!r}, which this model needs. Add it, with the shape {shape}."
            )
        value = np.asarray(given[name], dtype=float)
        if value.squeeze().shape != tuple(size for size in shape if size != 1):
            raise InputError(
                f"{name} has the shape {value.shape}. On these ages and years it must be {shape}."
            )
        if not ((low < value) & (value < high)).all():
            raise InputError(f"{name} must lie between {low} and {high}, but it is {value}.")
        return value.reshape(1, *shape)

    parameters = {"level": take("level", ages)} if terms.has_age_level else {}
    if terms.learns_loading:
        parameters["loading"] = take("loading", ages)
    if "period" in given:
        parameters["period"] = take("period", factors, structure.years.size)
    else:
        process = {"drift": take("drift", factors), "period_scale": take("period_scale", factors, low=0)}
        if factors > 1:
            process["period_correlation"] = take(
                "period_correlation", factors * (factors - 1) // 2, low=-1, high=1
            )
        walk = random_walk(process, rng.standard_normal((1, factors, structure.years.size)))
        mean = 0 if terms.has_age_level else take("level", factors)[:, :, None]
        parameters["period"] = mean + walk - walk.mean(axis=-1, keepdims=True)
    if terms.cohort_constraints and "cohort_effect" in given:
        parameters["cohort_effect"] = take("cohort_effect", structure.cohorts.size)
    elif terms.cohort_constraints:
        scale, persistence = (
            take("cohort_scale", low=0).item(),
            take("cohort_persistence", low=-1, high=1).item(),
        )
        parameters["cohort_effect"] = sample_cohort_effect(structure, scale, persistence, rng)[None]

    log_rates = structure.predictor(parameters, structure.years)
    if overdispersed:
        log_rates = add_overdispersion(log_rates, take("dispersion", low=0), rng)
    exposure = like.exposure.values
    deaths = np.where(np.isnan(exposure), np.nan, rng.poisson(np.nan_to_num(exposure) * np.exp(log_rates[0])))
    return MortalityData(like.deaths.copy(data=deaths), like.exposure, name="Simulated", sex=like.sex)
