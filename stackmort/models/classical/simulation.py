"""Deaths simulated from a classical model's parameters."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.core.likelihood import add_overdispersion
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.models.classical.processes import moves, sample_cohort_effect
from stackmort.models.classical.structure import Structure

_LIMITS = {"scale": (0, np.inf), "dispersion": (0, np.inf), "correlation": (-1, 1), "persistence": (-1, 1)}


def simulate_deaths(
    structure: Structure, given: Mapping[str, ArrayLike], rng: np.random.Generator
) -> MortalityData:
    """Deaths on the exposures of the structure's data. Paths that are not given are drawn as in the model."""
    terms = structure.terms
    like = structure.data
    factors = len(structure.terms.period)

    def take(name: str, *shape: int) -> Array:
        """A parameter as a single draw."""
        shape = shape or tuple(len(structure.labels[axis]) for axis in terms.dimensions[name])
        value = np.asarray(given.get(name, ()), dtype=float)
        if value.squeeze().shape != np.empty(shape).squeeze().shape:
            found = f"{name} has the shape {value.shape}" if value.size else f"there is no {name!r}"
            raise InputError(
                f"Among the parameters, {found}. On these ages and years it needs the shape {shape}."
            )
        low, high = _LIMITS.get(name.rpartition("_")[2], (-np.inf, np.inf))
        if not ((low < value) & (value < high)).all():
            raise InputError(f"{name} must lie between {low} and {high}, but it is {value}.")
        return value.reshape(1, *shape)

    needed = {"period", "cohort_effect"} & set(given) | {"dispersion"}
    parameters = {
        name: take(name) for name, axes in terms.dimensions.items() if axes == ("age",) or name in needed
    }
    if "period" not in given:
        process = {name: take(name) for name in terms.dimensions if name.startswith(("drift", "period_"))}
        walk = moves(process, rng.standard_normal((1, factors, structure.years.size)), process["drift"])
        mean = 0 if terms.age_level else take("level", factors)[:, :, None]
        parameters["period"] = mean + walk - walk.mean(axis=-1, keepdims=True)
    if terms.cohort and "cohort_effect" not in given:
        scale = take("cohort_scale").item()
        persistence = take("cohort_persistence").item()
        parameters["cohort_effect"] = sample_cohort_effect(structure, scale, persistence, rng)[None]

    log_rates = structure.predictor(parameters, structure.years)
    log_rates = add_overdispersion(log_rates, parameters.get("dispersion"), rng)
    deaths = like.exposure.copy(data=rng.poisson(like.exposure.fillna(0) * np.exp(log_rates[0])))
    return MortalityData(deaths.where(like.exposure.notnull()), like.exposure, name="Simulated", sex=like.sex)
