"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021).

ArviZ computes the same figures one parameter at a time, which takes three times as long. Here all parameters
are done at once.
"""

from collections.abc import Mapping

import numpy as np
import scipy  # It loads its slow parts only when they are used.
from scipy.special import ndtri

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics

MIN_ESS = 400


def diagnose(parameters: Mapping[str, Array], statistics: Mapping[str, Array], min_ess: int) -> Diagnostics:
    """The verdict on chains of NUTS, from arrays by (chain, draw, ...). The statistics have Stan's names.

    R-hat and divergences are noisier in short chains, so their limits widen as `min_ess` falls below 400.
    """
    columns = [values.reshape(*values.shape[:2], -1) for values in parameters.values()]
    names = np.repeat(list(parameters), [values.shape[-1] for values in columns])
    draws = np.concatenate(columns, axis=-1)
    divergent = statistics["divergent__"]
    # A constraint may fix an element, as in the corner of a Cholesky factor.
    if (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
        names, draws = names[varies], draws[..., varies]
    each, problems = convergence_figures(draws), []
    figures = {"max_rhat": float(each["rhat"].max())}
    if not figures["max_rhat"] <= (limit := 1 + 0.01 * max(1, MIN_ESS / min_ess)):
        problems.append(
            f"R-hat is {figures['max_rhat']:.3f} for {names[each['rhat'].argmax()]}, above {limit:.3g}."
        )
    for kind in ("bulk", "tail"):
        worst = each[f"ess_{kind}"].argmin()
        size = figures[f"min_ess_{kind}"] = float(each[f"ess_{kind}"][worst])
        if not size >= min_ess:
            problems.append(
                f"The {kind} effective sample size is {size:.0f} for {names[worst]}, below {min_ess}."
            )
    figures |= {"divergences": float(divergent.sum()), "draws": float(divergent.size)}
    if "n_leapfrog__" in statistics:
        figures["leapfrog_steps"] = float(statistics["n_leapfrog__"].mean())
    if diverges(figures, min_ess):
        problems.append(f"{figures['divergences']:.0f} of {figures['draws']:.0f} transitions diverged.")
    if problems:
        problems[-1] += " Ask for more draws, narrow the ages or years, or leave the model out."
    return Diagnostics(figures, tuple(problems))


def diverges(figures: Mapping[str, float], min_ess: int) -> bool:
    """Whether too many transitions diverged, by the figures of `diagnose`."""
    return figures["divergences"] > 0.002 * max(1, MIN_ESS / min_ess) * figures["draws"]


def convergence_figures(draws: Array) -> dict[str, Array]:
    """``rhat``, ``ess_bulk`` and ``ess_tail`` of each parameter, from draws by (chain, draw, parameter)."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1).copy()
    centred = (split - np.median(split, axis=(1, 2), keepdims=True)).astype(np.float32)
    scores = _normal_scores(centred)
    both = np.array([scores, _normal_scores(abs(centred))], float)
    # R-hat compares the variance between the chains with that within them.
    ratios = both.mean(axis=-1).var(axis=-1, ddof=1) / both.var(axis=-1, ddof=1).mean(axis=-1).clip(1e-300)
    bulk, *tails = effective_size(np.array([scores, scores < ndtri(0.05), scores < ndtri(0.95)]))
    return {
        "rhat": np.sqrt(1 - 1 / half + ratios.max(axis=0)),
        "ess_bulk": bulk,
        "ess_tail": np.minimum(*tails),
    }


def effective_size(draws: Array) -> Array:
    """Effective sample size of the mean of draws (..., chain, draw), by Geyer's monotone sequence."""
    chains, length = draws.shape[-2:]
    means = draws.mean(axis=-1, keepdims=True)
    power = abs(scipy.fft.rfft(draws - means, 2 * length)) ** 2
    covariance = scipy.fft.irfft(power.mean(axis=-2))[..., :length] / length
    variance = covariance[..., :1] + means.var(axis=-2, ddof=int(chains > 1))
    correlation = 1 - (covariance[..., :1] * length / (length - 1) - covariance) / variance.clip(1e-30)
    correlation[..., 0] = 1
    pairs = np.minimum.accumulate(correlation[..., :-1:2] + correlation[..., 1::2], axis=-1)
    positive = (pairs[..., :-1] > 0).sum(axis=-1, keepdims=True)
    time = (
        2 * pairs.clip(0).sum(axis=-1) - 1 + np.take_along_axis(correlation, 2 * positive, -1)[..., 0].clip(0)
    )
    return chains * length / time.clip(1 / np.log10(chains * length))


def _normal_scores(draws: Array) -> Array:
    """Draws (parameter, chain, draw) replaced by the normal quantiles of their ranks."""
    flat = draws.reshape(len(draws), -1)
    order, count = flat.argsort(), flat.shape[1]
    quantiles = ndtri((np.arange(count) + 0.625) / (count + 0.25))
    # A rejected proposal repeats a draw. Tied draws share the first of their ranks.
    rises = np.diff(np.sort(flat), prepend=-np.inf) > 0
    scores = np.empty_like(flat)
    np.put_along_axis(
        scores, order, np.maximum.accumulate(np.where(rises, quantiles, -np.inf), axis=1), axis=1
    )
    return scores.reshape(draws.shape)
