"""The future. It is Gaussian given a posterior draw, its volatility, its shocks and the speed of fading."""

from itertools import product
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.counts import missing_years
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.core.outlook import TAPER_AGES, takeover
from stackmort.core.screening import QUANTILES, Fading
from stackmort.data.vocabulary import sex_of
from stackmort.models.smooth_apc import hypotheses, sexes
from stackmort.models.smooth_apc.blocks import single
from stackmort.models.smooth_apc.constants import WIDENING_AGES, Constants
from stackmort.models.smooth_apc.coupling import Normals
from stackmort.models.smooth_apc.kalman import Expected, System, root
from stackmort.models.smooth_apc.shocks import FUTURE_CHANCE, MEANS, Shocks
from stackmort.models.smooth_apc.structure import build
from stackmort.runtime.parallel import checkpoint

_TESTED_YEARS = 20  # forecasts of the years up to 1998 bear a wave out for about this long
# The typical improvement is that of one era. In the future it walks at random, by this share of itself a
# year. That adds little in the first ten years, and much of the spread at fifty.
ERA_STEP = 0.04


class Projection:
    """The `horizon` years after a fit of SmoothAPC, under the assumptions of a `model`."""

    def __init__(self, model: Any, fit: Fit, horizon: int) -> None:
        self._model, self._data, self.horizon = model, fit.data, horizon
        self.constants = Constants.from_json(fit.posterior.attrs["constants"])
        self.structure = build(fit.data.ages, fit.data.age_widths, self.constants)
        #: For one of a country's two sexes that were fitted together.
        self.tie = sexes.Tie(fit.posterior, horizon) if sexes.is_tied(fit.posterior) else None
        # Since format 3, draws come in pairs that differ in their past alone, and one serves for both.
        step = 1 + np.array_equal(*fit.posterior["scale"].values[0, :2])
        #: By draw: the scales, and the mean and the covariance factor of the last year's state.
        self._scales, self._means, self._packed = (
            fit.posterior[name].values[0, ::step] for name in ("scale", "state_mean", "state_factor")
        )
        excess = fit.posterior.get("last_shock", fit.posterior["shock"][..., 0]).values[0, ::step, :, None]
        self.fading = Fading(excess, missing_years(fit.data), model.shock_half_life, self.constants.lasting)
        if not self.constants.lasting:  # fits of format 1 carry no shock on
            self.fading = Fading(0 * excess, 0, half_life=0)
        self._era_step = ERA_STEP * self.structure.intercept[self.structure.blocks["level"], None]
        self._widening = np.interp(self.structure.age, WIDENING_AGES, self.constants.widening)[:, None]
        #: By year, the share of the improvement that is the user's long-term rate.
        self.assumed = takeover(horizon, model.convergence_years) * (model.long_term_improvement is not None)

    def centres(self, *, by_draw: bool = True) -> Array:
        """The expected log rate without shocks, by (posterior draw, age, year), or for their mean alone.

        A long-term rate takes over from the level's own expected improvement along a smooth step. It moves
        all draws alike, so the spread about the centre stays the model's.
        """
        structure = self.structure
        level = self.structure.blocks["level"]
        mean = self._means.mean(axis=0)
        states = [self._means if by_draw else mean[None]]
        for year, eased in enumerate(hypotheses.easing(structure.age, self.constants, self.horizon).T, 1):
            states.append(states[-1] @ structure.transition.T + structure.intercept)
            states[-1][:, level] -= eased
            if year >= _TESTED_YEARS:
                states[-1][:, structure.blocks["wave"]] *= self.constants.untested_wave
        result = structure.loading @ np.stack(states[1:], axis=-1)
        fall = -np.diff(np.mean(states, axis=1).T[level])
        if self.tie:
            # What sets one posterior draw's course apart belongs to this sex alone, so it reverts too.
            result += self.tie.pull - self.tie.reverted * (result - result.mean(axis=0))
            fall -= np.diff(self.tie.pull, prepend=0)
        rate = (self._model.long_term_improvement or 0) * np.interp(structure.age, TAPER_AGES, (1, 0))
        change = self.assumed * (fall + np.log1p(-rate)[:, None])
        if self._model.hypothesis != "typical":
            sex, year = sex_of(self._data.sex or ""), self._data.years[-1]
            gap = hypotheses.gap_to_median(structure.age, self.constants, structure.loading @ mean, sex, year)
            each = hypotheses.departures(structure.age, self.constants, gap, self.horizon)
            # Under a long-term rate, the hypotheses' mean departure is zero.
            change += self.assumed * np.average(each[1:], axis=0, weights=self.constants.weights[1:])
            change -= each[list(hypotheses.HYPOTHESES).index(self._model.hypothesis)]
        return result + change.cumsum(axis=1)

    def _future(self, draw: int) -> tuple[System, Array]:
        """A posterior draw's system in the years to come, and a root of the covariance of its last state."""
        checkpoint()
        factor = np.zeros_like(self.structure.transition)
        factor[np.tri(len(factor), dtype=bool)] = self._packed[draw]
        log_scales = np.log(self._scales[draw]) + (self.tie.rescaling if self.tie else 0)
        return self.structure.system(log_scales, np.zeros(self.horizon)), factor

    def calm_variance(self) -> Array:
        """By (posterior draw, age, year), at a volatility of one."""
        variances = np.empty((len(self._means), self.structure.age.size, self.horizon))
        for draw, mean in enumerate(self._means):
            system, factor = self._future(draw)
            covariance: Array = factor @ factor.T
            for year in range(self.horizon):
                expected = Expected(system, year, mean, covariance)
                covariance = expected.covariance
                variances[draw, :, year] = expected.spread.diagonal()
        era = self._era_step**2 * np.cumsum(np.arange(1, self.horizon + 1) ** 2)
        return self._widening**2 * (variances + era)

    def marginals(self) -> Marginals:
        """Each cell's distribution: a Gaussian for each way that the chances above may fall."""
        centres = self.centres()
        calm = self.calm_variance()
        excess = self.fading.excess
        is_uncertain = self.fading.half_life is None and excess.any()
        parts, shocks = [], Shocks(self.structure.age).covariances
        differences: Any = self.tie.bins(len(centres)) if self.tie else [(0, 0)]
        for left, (of_sexes, sexes_variance), (volatility, chance), (kind, kind_chance) in product(
            self.fading.remaining(QUANTILES if is_uncertain else QUANTILES[:1], self.horizon),
            differences,
            zip(self.constants.volatilities, self.constants.volatility_chances, strict=True),
            enumerate((1 - FUTURE_CHANCE, FUTURE_CHANCE)),
        ):
            of_shocks = excess**2 * left.var(axis=0) + shocks[kind].diagonal()[:, None]
            spread = np.sqrt(volatility**2 * calm + of_shocks + sexes_variance)
            mean = centres + of_sexes + excess * left.mean(axis=0) + MEANS[kind]
            parts.append((mean, spread, np.full(len(mean), chance * kind_chance)))
        means, spreads, chances = map(np.concatenate, zip(*parts, strict=True))
        return Marginals(means, spreads, weights=chances / chances.sum())

    def sample(self, draws: int, rng: np.random.Generator) -> Array:
        """Futures as (draw, age, year), spread evenly over the posterior draws."""
        centres, horizon = self.centres(), self.horizon
        trend: joint.Kind = "couple" if self.tie else "trend"
        quantiles: Array = (rng.permutation(draws) + rng.random()) / draws
        if self.tie:
            # Each posterior draw stands for a range of the sexes' long-run difference. That costs `marginals`
            # few more components, and gives the two sexes of a future scales that are alike.
            quantiles = joint.shared_uniform(rng, trend, "difference", (draws,))
        source = np.digitize(quantiles * len(centres), np.arange(1, len(centres)))
        points = joint.even_points(rng, "volatility", draws)
        kinds = np.digitize(points, np.cumsum(self.constants.volatility_chances)[:-1])
        volatility = np.take(self.constants.volatilities, kinds)
        era = single(joint.shared_normal(rng, trend, "era", (draws, horizon), 1).cumsum(1).cumsum(1))
        # Where there is no excess, quantiles of zero spare the work of finding its shares.
        fading = joint.even_points(rng, "fading", draws) * self.fading.excess.any()
        start, steps = (Normals(self.structure, trend, rng, draws, years) for years in (0, horizon))
        era_step = single(self._era_step)
        result = np.empty((draws, *centres.shape[1:]))
        for draw in np.unique(source).tolist():
            system, factor = self._future(draw)
            rows = np.flatnonzero(source == draw)
            # Departures from the centre are small, so single precision is plenty, and it is twice as quick.
            state = next(start.draw(rows, factor))
            noise = single(root(system.noise))
            size = single(self._widening * volatility[rows])
            departures = np.empty((horizon, *size.shape), np.float32)
            for year, step in enumerate(steps.draw(rows, root(system.innovation))):
                state = system.transition.single @ state + step
                own = noise @ joint.quick_normals(rng, size.shape) + era_step * era[rows, year]
                departures[year] = (system.loading.single @ state + own) * size
            if self.tie:
                departures += single(self.tie.spread.T[..., None]) * single(sexes.multiples(quantiles[rows]))
            part = self.fading.excess[draw] * self.fading.remaining(fading[rows, None], horizon)
            part += centres[draw]
            part += departures.T
            result[rows] = part
        self._add_shocks(result, rng)
        return result

    def _add_shocks(self, result: Array, rng: np.random.Generator) -> None:
        """An epidemic strikes all populations in the same year, and about as hard."""
        size = len(result), self.horizon
        rows, years = np.nonzero(joint.shared_uniform(rng, "world", "shock", size, 1) < FUTURE_CHANCE)
        normals = rng.standard_normal((rows.size, self.structure.age.size))
        normals[:, 0] = joint.shared_normal(rng, "year", "shock", size, 1)[rows, years]
        result[rows, :, years] += MEANS[1] + normals @ root(Shocks(self.structure.age).covariances[1]).T
