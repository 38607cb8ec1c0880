"""The future. It is Gaussian given a posterior draw, its volatility, its shocks and the speed of fading."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.data.mortality_data import MortalityData
from stackmort.data.vocabulary import sex_of
from stackmort.models.smooth_apc import sexes
from stackmort.models.smooth_apc.blocks import single
from stackmort.models.smooth_apc.constants import WIDENING_AGES, Constants
from stackmort.models.smooth_apc.coupling import Normals, quick_normals
from stackmort.models.smooth_apc.fading import QUANTILES, Fading
from stackmort.models.smooth_apc.hypotheses import HYPOTHESES, departures, easing, gap_to_median, takeover
from stackmort.models.smooth_apc.kalman import System, root
from stackmort.models.smooth_apc.shocks import FUTURE_CHANCE, Shocks
from stackmort.models.smooth_apc.structure import build
from stackmort.runtime.parallel import checkpoint

_TESTED_YEARS = 20  # forecasts of the years up to 1998 bear a wave out for about this long
_TAPER_AGES = (85, 110)  # a long-term rate falls to zero between these
# The typical improvement is that of one era. In the future it walks at random, by this share of itself a
# year. That adds little in the first ten years, and much of the spread at fifty.
ERA_STEP = 0.04


class Projection:
    """The `horizon` years after a fit of SmoothAPC, under the assumptions of a `model`."""

    def __init__(self, model: Any, fit: Fit, horizon: int) -> None:
        data, posterior = fit.data, fit.posterior
        self.horizon, self.constants = horizon, Constants.from_json(posterior.attrs["constants"])
        self.structure = build(data.ages, data.age_widths, self.constants)
        self.fading = Fading(fit, model.shock_half_life, self.constants.lasting)
        #: For one of a country's two sexes that were fitted together.
        self.tie = sexes.Tie.of(posterior, horizon)
        # By posterior draw: the scales, and the mean and the covariance factor of the last year's state.
        self._log_scales = np.log(posterior["scale"].values[0]) + (self.tie.rescaling if self.tie else 0)
        self._means, self._packed = posterior["state_mean"].values[0], posterior["state_factor"].values[0]
        # Draws with the same scales differ in their past alone. These are the first of each such group.
        _, self._firsts, self._group = np.unique(self._log_scales, True, True, axis=0)
        self._era_step = ERA_STEP * self.structure.intercept[self.structure.blocks["level"], None]
        self._widening = np.interp(self.structure.age, WIDENING_AGES, self.constants.widening)[:, None]
        #: By year, the share of the improvement that is the user's long-term rate.
        self.assumed = takeover(horizon, model.convergence_years) * (model.long_term_improvement is not None)
        #: The expected log rate without shocks, by (posterior draw, age, year).
        self.centres = self._centres(model.long_term_improvement or 0)
        if model.hypothesis != "typical":
            self.centres -= self._departure(model.hypothesis, data).cumsum(axis=1)

    def _centres(self, long_term_rate: float) -> Array:
        """Under the typical hypothesis.

        A long-term rate takes over from the level's own expected improvement along a smooth step. It moves
        all draws alike, so the spread about the centre stays the model's.
        """
        structure, state, level = self.structure, self._means, self.structure.blocks["level"]
        centres, falls = [], []
        for year, eased in enumerate(easing(structure.age, self.constants, self.horizon).T, 1):
            following = state @ structure.transition.T + structure.intercept
            following[:, level] -= eased
            if year >= _TESTED_YEARS:
                following[:, structure.blocks["wave"]] *= self.constants.untested_wave
            falls.append((state - following)[:, level].mean(axis=0))
            centres.append(following @ structure.loading.T)
            state = following
        result: Array = np.stack(centres, axis=-1)
        fall: Array = np.transpose(falls)
        if self.tie:
            # What sets one posterior draw's course apart belongs to this sex alone, so it reverts too.
            result += self.tie.pull - self.tie.reverted * (result - result.mean(axis=0))
            fall -= np.diff(self.tie.pull, prepend=0)
        target = -np.log1p(-long_term_rate * np.interp(structure.age, _TAPER_AGES, (1, 0)))
        return result + np.cumsum(self.assumed * (fall - target[:, None]), axis=1)

    def _departure(self, hypothesis: str, data: MortalityData) -> Array:
        """The improvement beyond the typical one. Under a long-term rate, its mean is zero."""
        age, today = self.structure.age, self.structure.loading @ self._means.mean(axis=0)
        gap = gap_to_median(age, self.constants, today, sex_of(data.sex or ""), data.years[-1])
        each = departures(age, self.constants, gap, self.horizon)
        others = np.average(each[1:], axis=0, weights=self.constants.weights[1:])
        return each[list(HYPOTHESES).index(hypothesis)] - self.assumed * others

    def _groups(self) -> Iterator[tuple[System, Array]]:
        """For each group of posterior draws: its future, and a root of the covariance of its last state."""
        for first in self._firsts:
            checkpoint()
            factor = np.zeros_like(self.structure.transition)
            factor[np.tri(len(factor), dtype=bool)] = self._packed[first]
            yield self.structure.system(self._log_scales[first], np.zeros(self.horizon)), factor

    def calm_variance(self) -> Array:
        """By (posterior draw, age, year), at a volatility of one."""
        variances = np.zeros_like(self.centres)
        for group, (system, factor) in enumerate(self._groups()):
            covariance = factor @ factor.T
            for year in range(self.horizon):
                covariance = system.predict(covariance, year)
                variances[self._group == group, :, year] = system.observe(covariance)[1].diagonal()
        era = self._era_step**2 * np.cumsum(np.arange(1, self.horizon + 1) ** 2)
        return self._widening**2 * (variances + era)

    def marginals(self) -> Marginals:
        """Each cell's distribution: a Gaussian for each way that the chances above may fall."""
        centres, calm, shocks = self.centres, self.calm_variance(), Shocks.at(self.structure.age)
        of_sexes: Array | float = 0.0
        if self.tie:
            multiple, variance = sexes.binned_multiples(len(centres))
            centres, of_sexes = centres + multiple * self.tie.spread, variance * self.tie.spread**2
        excess, parts = self.fading.excess, []
        is_uncertain = self.fading.half_life is None and excess.any()
        bins = self.fading.remaining(QUANTILES if is_uncertain else QUANTILES[:1], self.horizon)
        for left, (volatility, chance), (kind, kind_chance) in product(
            bins,
            zip(self.constants.volatilities, self.constants.volatility_chances, strict=True),
            enumerate((1 - FUTURE_CHANCE, FUTURE_CHANCE)),
        ):
            of_shocks = excess**2 * left.var(axis=0) + shocks.covariances[kind].diagonal()[:, None]
            spread = np.sqrt(volatility**2 * calm + of_shocks + of_sexes)
            mean = centres + excess * left.mean(axis=0) + shocks.means[kind]
            parts.append((mean, spread, np.full(len(mean), chance * kind_chance)))
        means, spreads, chances = map(np.concatenate, zip(*parts, strict=True))
        return Marginals(means, spreads, weights=chances / chances.sum())

    def sample(self, draws: int, rng: np.random.Generator) -> Array:
        """Futures as (draw, age, year), spread evenly over the posterior draws."""
        count, structure, horizon = len(self.centres), self.structure, self.horizon
        trend: joint.Kind = "trend"
        quantiles = (rng.permutation(draws) + rng.random()) / draws
        if self.tie:
            # Each posterior draw stands for one bin of the sexes' long-run difference. That costs `marginals`
            # no more components, and gives the two sexes of a future scales that are alike.
            trend, quantiles = "couple", joint.shared_uniform(rng, "couple", "difference", (draws,))  # type: ignore[assignment]
        source = np.digitize(quantiles * count, np.arange(1, count))
        points = joint.even_points(rng, "volatility", draws)
        kinds = np.digitize(points, np.cumsum(self.constants.volatility_chances)[:-1])
        volatility = np.array(self.constants.volatilities, np.float32)[kinds]
        era = single(joint.shared_normal(rng, trend, "era", (draws, horizon), 1).cumsum(1).cumsum(1))
        remaining = self.fading.remaining(joint.even_points(rng, "fading", draws), horizon)
        start, steps = (Normals(structure, trend, rng, draws, years) for years in (0, horizon))
        era_step, result = single(self._era_step), np.empty((draws, *self.centres.shape[1:]))
        for group, (system, factor) in enumerate(self._groups()):
            rows = np.flatnonzero(self._group[source] == group)
            # Departures from the centre are small, so single precision is plenty, and it is twice as quick.
            state, noise, years = next(start.draw(rows, factor)), single(root(system.noise)), []
            for year, step in enumerate(
                steps.draw(rows, root(system.innovation), *structure.blocks.values())
            ):
                state = system.transition.single @ state + step
                own = noise @ quick_normals(rng, len(noise), rows.size) + era_step * era[rows, year]
                years.append(system.loading.single @ state + own)
            part = self.centres[source[rows]]
            part += (np.array(years) * (single(self._widening) * volatility[rows])).T
            if self.fading.excess.any():
                part += self.fading.excess[source[rows]] * remaining[rows, None]
            if self.tie:
                part += sexes.multiples(quantiles[rows, None, None]) * self.tie.spread
            result[rows] = part
        self._add_shocks(result, rng)
        return result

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
