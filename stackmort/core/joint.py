"""Random numbers that the populations of a panel share, so that draw k is the same future in each.

A model asks for its numbers through the functions here. With a plain generator they give what the generator
itself would. In a joint forecast each population's numbers keep that distribution, so its own forecast is as
it would be alone, but they are correlated with those that other populations ask for under the same label.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from stackmort.arrays import Array

#: "trend" changes the rate of improvement, "walk" moves the level for good, "year" passes with its year,
#: and "cohort" stays with a year of birth. "couple" is like "trend", but a country's two sexes have the very
#: same numbers of that kind. Every population has the very same numbers of the kind "world".
Kind = Literal["trend", "walk", "year", "cohort", "couple", "world"]
#: For each kind but "world", a matrix (population, factor) whose rows have length one. Their products are
#: the correlations. A population's draws cost time for each of its loadings that is not zero.
Loadings = Mapping[str, Array]
_NORMAL_QUANTILES = ndtri((np.arange(2**16) + 0.5) / 2**16).astype(np.float32)


@dataclass(frozen=True)
class Place:
    """Where some of one population's draws stand in a joint forecast."""

    seed: int
    #: This population's row of each matrix of `Loadings`.
    loadings: Mapping[str, Array]
    first_year: int
    #: How many futures there are, and which of them are being drawn.
    draws: int
    rows: np.ndarray
    #: A number for this population, which keeps its own random numbers apart from the others'.
    population: int = 0
    #: The predictive distributions of all the populations.
    peers: Sequence[Any] = ()
    #: How many ensembles these draws have passed through.
    depth: int = 0

    def stream(self, label: str, *key: int) -> np.random.Generator:
        """A generator that is the same for every population that asks with this label and key."""
        return np.random.default_rng([self.seed, zlib.crc32(label.encode()), *key])


class JointGenerator(np.random.Generator):
    """A population's own random numbers, and its `place` among the shared ones."""

    def __init__(self, place: Place, own: np.random.Generator) -> None:
        super().__init__(own.bit_generator)
        self.place = place

    def spawn(self, n_children: int) -> list["JointGenerator"]:
        return [
            JointGenerator(self.place, own)
            for own in np.random.default_rng(self.bit_generator).spawn(n_children)
        ]


def forecast_generator(seed: int, draws: int, place: Place | None) -> np.random.Generator:
    """The random numbers of a forecast, which is made alone or at a `place` in a joint one."""
    # The extra keys keep these streams apart from the one that the same seed gave to the fit.
    key = (0xF0,) if place is None else (0xF1, place.population)
    own = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    return own if place is None else JointGenerator(replace(place, draws=draws, rows=np.arange(draws)), own)


def is_joint(rng: np.random.Generator) -> bool:
    """Whether the draws are part of a joint forecast."""
    return isinstance(rng, JointGenerator)


def quick_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers in single precision, each one of 65,536 evenly spaced quantiles.

    A forecast needs some fifty million, and this is several times quicker than NumPy's own. None lies beyond
    4.3, but each cell adds up many of them, so it shows neither their steps nor that bound.
    """
    bits = rng.integers(2**64, size=math.prod(shape) // 4 + 1, dtype=np.uint64).view(np.uint16)
    return _NORMAL_QUANTILES.take(bits[: math.prod(shape)], mode="wrap").reshape(shape)


def shared_normal(
    rng: np.random.Generator, kind: Kind, label: str, shape: tuple[int, ...], year_axis: int | None = None
) -> Array:
    """Standard normal numbers whose first axis is the draw.

    A `label` names one source of chance, and is used once in a forecast. Along `year_axis` lie the years
    after the data, which are matched by the calendar. The other axes are matched from their start.
    """
    if not isinstance(rng, JointGenerator):
        return rng.standard_normal(shape)
    place = rng.place
    loadings = np.ones(1) if kind == "world" else place.loadings[kind]
    result = np.empty(shape, np.float32, order="F")
    by_year = (
        [(0, result)] if year_axis is None else enumerate(np.moveaxis(result, year_axis, 0), place.first_year)
    )
    for year, numbers in by_year:
        size = *numbers.shape[1:], place.draws
        total: Any = sum(
            np.float32(loadings[factor]) * quick_normals(place.stream(f"{kind} {label}", factor, year), size)
            for factor in np.flatnonzero(loadings).tolist()
        )
        numbers[:] = np.moveaxis(np.take(total, place.rows, axis=-1), -1, 0)
    return result


def shared_uniform(
    rng: np.random.Generator, kind: Kind, label: str, shape: tuple[int, ...], year_axis: int | None = None
) -> Array:
    """As `shared_normal`, for numbers between zero and one."""
    if not is_joint(rng):
        return rng.random(shape)
    return ndtr(shared_normal(rng, kind, label, shape, year_axis), dtype=float)


def even_points(rng: np.random.Generator, label: str, draws: int) -> Array:
    """Evenly spaced points between zero and one, in a random order that is the same in every population."""
    if isinstance(rng, JointGenerator):
        # The rows may have been chosen by such points already, so each depth has points of its own.
        place = rng.place
        return even_points(place.stream(label, place.depth), label, place.draws)[place.rows]
    return rng.permutation((rng.uniform() + np.arange(draws)) / draws)


def spread_over(rng: np.random.Generator, draws: int, given: int) -> np.ndarray:
    """Which of so many `given` draws each new one is: evenly spread, and alike in each population."""
    if isinstance(rng, JointGenerator):
        return rng.place.rows * given // rng.place.draws
    return np.arange(draws) * given // draws


def peers(rng: np.random.Generator, kind: type) -> list[Any]:
    """Each population's outermost distribution of one kind, in a joint forecast; none if it is not one."""
    everyone = rng.place.peers if isinstance(rng, JointGenerator) else ()
    return [found for peer in everyone for found in islice(peer.each(kind), 1)]


def for_draws(rng: np.random.Generator, chosen: np.ndarray) -> np.random.Generator:
    """The generator with which a part of a fit makes the `chosen` draws."""
    if not isinstance(rng, JointGenerator):
        return rng
    place = rng.place
    return JointGenerator(replace(place, rows=place.rows[chosen], peers=(), depth=place.depth + 1), rng)
