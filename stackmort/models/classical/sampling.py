"""Sampling until the chains have converged, or until it is clear that they will not."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stackmort.arrays import Array
from stackmort.core.convergence import convergence_figures
from stackmort.core.diagnostics import Diagnostics
from stackmort.models.classical.engines import Chains, Engine, Run
from stackmort.models.classical.warm_start import WarmStart
from stackmort.runtime.parallel import borrow_cores, checkpoint

MIN_ESS = 400


@dataclass(frozen=True)
class Goal:
    """What counts as converged. R-hat and divergences are noisier in short chains, so their limits follow."""

    min_ess: int = MIN_ESS

    @property
    def max_rhat(self) -> float:
        return 1 + 0.01 * self._slack

    @property
    def attempts(self) -> list[tuple[int, float, int, int]]:
        """Each one's warm-up, target acceptance rate, tree depth, and the most batches that it may draw."""
        # With the warm start's metric, the seven steps of depth three are enough to cross the posterior.
        return [(20 + round(40 / self._slack), 0.8, 3, 4), (140, 0.93, 6, 6), (140, 0.99, 8, 10)]

    def diverges(self, figures: Mapping[str, float]) -> bool:
        return figures["divergences"] > 0.002 * self._slack * figures["draws"]

    @property
    def _slack(self) -> float:
        return max(1, MIN_ESS / self.min_ess)


def sample_posterior(
    start: WarmStart, engine: Engine, goal: Goal, *, chains: int, draws: int, seed: int
) -> tuple[dict[str, Array], Diagnostics]:
    """Parameters by (chain, draw, ...), and their diagnostics.

    Chains that are merely too short are continued. If they diverge or stay unmixed, sampling starts again
    with smaller steps and a metric corrected by the draws so far.
    """
    rng = np.random.default_rng(seed)
    program, covariance = start.program, start.covariance
    # Starts wider than the posterior give R-hat something to detect.
    starts = (
        start.centre + 1.3 * rng.standard_normal((chains, program.size)) @ np.linalg.cholesky(covariance).T
    )
    for warmup, acceptance, max_depth, most_batches in goal.attempts:
        run = Run(
            starts=starts,
            inverse_metric=covariance,
            step_size=0.3,
            warmup=warmup,
            draws=draws,
            target_acceptance=acceptance,
            max_depth=max_depth,
            seed=0,
        )
        batches: list[Chains] = []
        for _ in range(most_batches):
            checkpoint()
            with borrow_cores(chains) as threads:
                batches.append(
                    engine.sample(program, replace(run, seed=int(rng.integers(1, 2**31))), threads)
                )
            points = np.concatenate([batch.points for batch in batches], axis=1)
            flat = start.design.parameters(program.unpack(points.reshape(-1, program.size)))
            parameters = {
                name: values.reshape(chains, -1, *values.shape[1:]) for name, values in flat.items()
            }
            diagnostics = _diagnose(parameters, batches, goal)
            if diagnostics.ok:
                return parameters, diagnostics
            if goal.diverges(diagnostics.figures) and acceptance < goal.attempts[-1][1]:
                break
            run = replace(run, starts=points[:, -1], step_size=batches[-1].step_size, warmup=0)
        starts = points[:, -1]
        covariance = (covariance + np.cov(points.reshape(-1, program.size).T)) / 2
    return parameters, diagnostics


def _diagnose(parameters: dict[str, Array], batches: list[Chains], goal: Goal) -> Diagnostics:
    columns = [values.reshape(*values.shape[:2], -1) for values in parameters.values()]
    names = np.repeat(list(parameters), [values.shape[-1] for values in columns])
    draws = np.concatenate(columns, axis=-1)
    by_parameter = convergence_figures(draws)
    figures = {
        "max_rhat": float(by_parameter["rhat"].max()),
        "min_ess_bulk": float(by_parameter["ess_bulk"].min()),
        "min_ess_tail": float(by_parameter["ess_tail"].min()),
        "divergences": float(sum(batch.divergent.sum() for batch in batches)),
        "draws": float(draws.shape[0] * draws.shape[1]),
        "leapfrog_steps": float(np.mean([batch.leapfrog_steps for batch in batches])),
    }
    problems = []
    if not figures["max_rhat"] <= goal.max_rhat:
        worst = names[by_parameter["rhat"].argmax()]
        problems.append(f"R-hat is {figures['max_rhat']:.3f} for {worst}, above {goal.max_rhat:.3g}.")
    for kind in ("bulk", "tail"):
        if not (size := figures[f"min_ess_{kind}"]) >= goal.min_ess:
            worst = names[by_parameter[f"ess_{kind}"].argmin()]
            problems.append(
                f"The {kind} effective sample size is {size:.0f} for {worst}, below {goal.min_ess}."
            )
    if goal.diverges(figures):
        problems.append(f"{figures['divergences']:.0f} of {figures['draws']:.0f} transitions diverged.")
    if problems:
        problems[-1] += " Ask for more draws, narrow the ages or years, or leave the model out."
    return Diagnostics(figures, tuple(problems))
