"""Sampling until the chains have converged, or until it is clear that they will not."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stackmort.core.convergence import convergence_figures
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.likelihood import Array
from stackmort.core.parallel import borrow_cores, checkpoint
from stackmort.models.classical.engines import Chains, Engine, Run
from stackmort.models.classical.warm_start import WarmStart

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.002

#: Each attempt's warm-up, target acceptance rate, and the most batches of draws that it may take.
_ATTEMPTS = ((60, 0.8, 3, 4), (140, 0.93, 6, 6), (140, 0.99, 8, 10))


def sample_posterior(
    start: WarmStart, engine: Engine, *, chains: int, draws: int, seed: int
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
    for warmup, acceptance, max_depth, most_batches in _ATTEMPTS:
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
            parameters = {name: each.reshape(chains, -1, *each.shape[1:]) for name, each in flat.items()}
            diagnostics = _diagnose(parameters, batches)
            if diagnostics.ok:
                return parameters, diagnostics
            if _diverges(diagnostics.figures) and acceptance < _ATTEMPTS[-1][1]:
                break
            run = replace(run, starts=points[:, -1], step_size=batches[-1].step_size, warmup=0)
        starts = points[:, -1]
        covariance = (covariance + np.cov(points.reshape(-1, program.size).T)) / 2
    return parameters, diagnostics


def _diverges(figures: Mapping[str, float]) -> bool:
    return figures["divergences"] > MAX_DIVERGENT_SHARE * figures["draws"]


def _diagnose(parameters: dict[str, Array], batches: list[Chains]) -> Diagnostics:
    columns = [each.reshape(*each.shape[:2], -1) for each in parameters.values()]
    names = np.repeat(list(parameters), [each.shape[-1] for each in columns])
    draws = np.concatenate(columns, axis=-1)
    each = convergence_figures(draws)
    figures = {
        "max_rhat": float(each["rhat"].max()),
        "min_ess_bulk": float(each["ess_bulk"].min()),
        "min_ess_tail": float(each["ess_tail"].min()),
        "divergences": float(sum(batch.divergent.sum() for batch in batches)),
        "draws": float(draws.shape[0] * draws.shape[1]),
        "leapfrog_steps": float(np.mean([batch.leapfrog_steps for batch in batches])),
    }
    problems = []
    if not figures["max_rhat"] <= MAX_RHAT:
        problems.append(
            f"R-hat is {figures['max_rhat']:.3f} for {names[each['rhat'].argmax()]}, above {MAX_RHAT}."
        )
    for kind in ("bulk", "tail"):
        if not (size := figures[f"min_ess_{kind}"]) >= MIN_ESS:
            worst = names[each[f"ess_{kind}"].argmin()]
            problems.append(f"The {kind} effective sample size is {size:.0f} for {worst}, below {MIN_ESS}.")
    if _diverges(figures):
        problems.append(f"{figures['divergences']:.0f} of {figures['draws']:.0f} transitions diverged.")
    if problems:
        problems[-1] += " Ask for more draws, narrow the ages or years, or leave the model out."
    return Diagnostics(figures, tuple(problems))
