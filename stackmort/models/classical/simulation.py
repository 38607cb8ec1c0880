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
    structure: Structure,
    given: Mapping[str, ArrayLike],
    like: MortalityData,
    overdispersed: bool,
    rng: np.random.Generator,
) -> MortalityData:
    """Deaths on the exposures of `like`. Paths that are not given are drawn from their processes."""
    terms, factors = structure.terms, len(structure.terms.period)
    sizes = {name: len(values) for name, values in structure.labels.items()}

    def take(name: str, *shape: int) -> Array:
        """A parameter as a single draw."""
        shape = shape or tuple(sizes[dimension] for dimension in terms.dimensions.get(name, ()))
        if name not in given:
            raise InputError(
                f"The parameters have no {name!r}, which this model needs. Add it, with the shape {shape}."
            )
        value = np.asarray(given[name], dtype=float)
        if value.squeeze().shape != tuple(size for size in shape if size != 1):
            raise InputError(
                f"{name} has the shape {value.shape}. On these ages and years it must be {shape}."
            )
        low, high = _LIMITS.get(name.rpartition("_")[2], (-np.inf, np.inf))
        if not ((low < value) & (value < high)).all():
            raise InputError(f"{name} must lie between {low} and {high}, but it is {value}.")
        return value.reshape(1, *shape)

    paths = {"period", "cohort_effect"} & set(given)
    parameters = {
        name: take(name) for name, axes in terms.dimensions.items() if axes == ("age",) or name in paths
    }
    if "period" not in given:
        process = {name: take(name) for name in terms.dimensions if name.startswith(("drift", "period_"))}
        walk = moves(process, rng.standard_normal((1, factors, structure.years.size)), process["drift"])
        mean = 0 if terms.age_level else take("level", factors)[:, :, None]
        parameters["period"] = mean + walk - walk.mean(axis=-1, keepdims=True)
    if terms.cohort and "cohort_effect" not in given:
        scale, persistence = take("cohort_scale").item(), take("cohort_persistence").item()
        parameters["cohort_effect"] = sample_cohort_effect(structure, scale, persistence, rng)[None]

    log_rates = structure.predictor(parameters, structure.years)
    if overdispersed:
        log_rates = add_overdispersion(log_rates, take("dispersion"), rng)
    exposure = like.exposure.values
    deaths = np.where(np.isnan(exposure), np.nan, rng.poisson(np.nan_to_num(exposure) * np.exp(log_rates[0])))
    return MortalityData(like.deaths.copy(data=deaths), like.exposure, name="Simulated", sex=like.sex)
