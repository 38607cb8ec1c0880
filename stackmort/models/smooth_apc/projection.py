"""The future. It is Gaussian given a posterior draw, its volatility, its shocks and the speed of fading."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.marginals import Marginals
from stackmort.models.smooth_apc import coupling, sexes
from stackmort.models.smooth_apc.blocks import Blocks
from stackmort.models.smooth_apc.constants import Constants
from stackmort.models.smooth_apc.fading import Fading
from stackmort.models.smooth_apc.kalman import root
from stackmort.models.smooth_apc.shocks import FUTURE_CHANCE, Shocks
from stackmort.models.smooth_apc.structure import Structure, variances
from stackmort.runtime.parallel import checkpoint

_TESTED_YEARS = 20  # forecasts of the years up to 1998 bear a wave out for about this long
_TAPER_AGES = (85, 110)  # a long-term rate falls to zero between these
# The typical improvement is that of one era. In the future it walks at random, by this share of itself a
# year. That adds little in the first ten years, and much of the spread at fifty.
ERA_STEP = 0.04


@dataclass(frozen=True)
class Projection:
    """A structure, and by posterior draw the log scales and the mean and covariance factor of the state."""

    constants: Constants
    fading: Fading
    structure: Structure
    log_scales: Array
    means: Array
    factors: Array
    #: For one of a country's two sexes that were fitted together, over the years of the forecast.
    tie: sexes.Tie | None = None

    @property
    def _trend_kind(self) -> joint.Kind:
        return "trend" if self.tie is None else "couple"

    @property
    def _future_scales(self) -> Array:
        return self.log_scales if self.tie is None else self.log_scales + self.tie.rescaling

    @property
    def _era_step(self) -> Array:
        return ERA_STEP * self.structure.intercept[self.structure.blocks["level"]]

    def centres(self, horizon: int, long_term_rate: float | None, convergence_years: int) -> Array:
        """The expected log rate without shocks, by (posterior draw, age, year).

        A long-term rate takes over from the level's own expected improvement along a smooth step. It moves
        all draws alike, so the spread about the centre stays the model's.
        """
        structure, state = self.structure, self.means
        level = structure.blocks["level"]
        centres, falls = [], []
        for year in range(1, horizon + 1):
            following = state @ structure.transition.T + structure.intercept
            if year >= _TESTED_YEARS:
                following[:, structure.blocks["wave"]] *= self.constants.untested_wave
            falls.append((state - following)[:, level].mean(axis=0))
            centres.append(following @ structure.loading.T)
            state = following
        result: Array = np.stack(centres, axis=-1)
        fall: Array = np.transpose(falls)
        if self.tie is not None:
            result, fall = self.tie.applied_to(result), fall - np.diff(self.tie.pull, prepend=0)
        if long_term_rate is None:
            return result
        target = -np.log1p(-long_term_rate * np.interp(structure.age, _TAPER_AGES, (1, 0)))
        gaps = fall - target[:, None]
        return result + np.cumsum(takeover(horizon, convergence_years) * gaps, axis=1)

    def marginals(self, centres: Array) -> Marginals:
        """Each cell's distribution: a Gaussian for each way that the chances above may fall."""
        structure, shocks = self.structure, Shocks.at(self.structure.age)
        weights = np.array([variances(scales) for scales in self._future_scales])
        reach, added = structure.loading, np.diagonal(structure.noise, axis1=1, axis2=2)
        calm = np.empty_like(centres)
        for year in range(centres.shape[-1]):
            added = added + np.sum(reach @ structure.innovation * reach, axis=-1)
            reach = reach @ structure.transition
            calm[..., year] = weights @ added + np.sum((reach @ self.factors) ** 2, axis=-1)
        calm += np.outer(self._era_step**2, np.cumsum(np.arange(1, centres.shape[-1] + 1) ** 2))

        of_sexes: Array | float = 0.0
        if self.tie is not None:
            multiple, variance = (part[:, None, None] for part in sexes.binned_multiples(len(centres)))
            centres, of_sexes = centres + multiple * self.tie.spread, variance * self.tie.spread**2

        means, spreads, chances = [], [], []
        excess, bins = (
            self.fading.excess[..., None],
            list(zip(*self.fading.bins(centres.shape[-1]), strict=True)),
        )
        for (left, left_variance), (volatility, chance), (kind, kind_chance) in product(
            bins,
            zip(self.constants.volatilities, self.constants.volatility_chances, strict=True),
            enumerate((1 - FUTURE_CHANCE, FUTURE_CHANCE)),
        ):
            means.append(centres + excess * left + shocks.means[kind])
            of_shocks = excess**2 * left_variance + shocks.covariances[kind].diagonal()[:, None]
            spreads.append(np.sqrt(volatility**2 * calm + of_shocks + of_sexes))
            chances.append(chance * kind_chance / len(bins) / len(centres))
        return Marginals(
            np.concatenate(means), np.concatenate(spreads), weights=np.repeat(chances, len(centres))
        )

    def sample(self, centres: Array, draws: int, rng: np.random.Generator) -> Array:
        """Futures as (draw, age, year), spread evenly over the posterior draws."""
        horizon = centres.shape[-1]
        source, result = self._expected(centres, draws, rng)
        edges = np.cumsum(self.constants.volatility_chances)[:-1]
        points = joint.even_points(rng, "volatility", draws) if edges.size else np.zeros(draws)
        volatility = np.array(self.constants.volatilities)[np.searchsorted(edges, points)]
        self._add_field(result, source, volatility[:, None], rng)
        era = joint.shared_normal(rng, self._trend_kind, "era", (draws, horizon), 1)
        era = volatility[:, None] * era.cumsum(axis=1).cumsum(axis=1)
        for age, step in enumerate(self._era_step):
            result[:, age] += step * era
        self._add_shocks(result, rng)
        if self.fading.excess.any():
            remaining = self.fading.remaining(joint.even_points(rng, "fading", draws), horizon)
            for age, excess in enumerate(self.fading.excess.T):
                result[:, age] += excess[source, None] * remaining
        return result

    def _expected(
        self, centres: Array, draws: int, rng: np.random.Generator
    ) -> tuple[NDArray[np.int64], Array]:
        """The posterior draw of each future, and its log rates (draw, age, year) before any other chance."""
        if self.tie is None:
            source = rng.permutation((np.arange(draws) + rng.integers(len(centres))) % len(centres))
            return source, centres[source]
        # Each posterior draw stands for one bin of the sexes' long-run difference. That costs `marginals` no
        # more components, and gives the two sexes of a future scales that are alike.
        quantiles = joint.shared_uniform(rng, "couple", "difference", (draws,))
        source = np.minimum(quantiles * len(centres), len(centres) - 1).astype(np.int64)
        result, multiples = centres[source], sexes.multiples(quantiles)[:, None]
        for age, spread in enumerate(self.tie.spread):
            result[:, age] += multiples * spread
        return source, result

    def _add_field(
        self, result: Array, source: NDArray[np.int64], volatility: Array, rng: np.random.Generator
    ) -> None:
        """Add each draw's error in the last year's state, and its steps and noise since.

        These are small departures from the centre, so single precision is plenty, and it is twice as quick.
        """
        (draws, ages, horizon), structure = result.shape, self.structure
        start = coupling.Normals(structure, coupling.start_kinds(self._trend_kind), rng, "start", draws, None)
        steps = coupling.Normals(
            structure, coupling.step_kinds(self._trend_kind), rng, "step", draws, horizon
        )
        for index in np.unique(source):
            checkpoint()
            rows = np.flatnonzero(source == index)
            system = structure.system(self._future_scales[index], np.zeros(0))
            noise = Blocks.of(root(system.noise), (slice(None), slice(None))).single
            state = next(start.draw(rows, self.factors[index]))
            cells = np.empty((horizon, ages, rows.size), np.float32)
            for year, step in enumerate(
                steps.draw(rows, root(system.innovation), *structure.blocks.values())
            ):
                state = system.transition.single @ state + step
                cells[year] = system.sparse_loading.single @ state
                cells[year] += noise @ coupling.quick_normals(rng, ages, rows.size)
            result[rows] += volatility[rows, None] * cells.T

    def _add_shocks(self, result: Array, rng: np.random.Generator) -> None:
        """An epidemic strikes all populations in the same year, and about as hard."""
        shocks, (draws, ages, horizon) = Shocks.at(self.structure.age), result.shape
        rows, years = np.nonzero(
            joint.shared_uniform(rng, "world", "shock", (draws, horizon), 1) < FUTURE_CHANCE
        )
        normals = rng.standard_normal((rows.size, ages))
        if joint.is_joint(rng):
            normals[:, 0] = joint.shared_normal(rng, "year", "shock", (draws, horizon), 1)[rows, years]
        result[rows, :, years] += shocks.means[1] + normals @ root(shocks.covariances[1]).T


def takeover(horizon: int, convergence_years: int) -> Array:
    """By year, the share of the improvement that a long-term rate has taken over."""
    progress = np.minimum(np.arange(1, horizon + 1) / convergence_years, 1)
    return progress**2 * (3 - 2 * progress)
