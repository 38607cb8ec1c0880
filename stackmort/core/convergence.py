"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021).

ArviZ computes the same figures one parameter at a time, which takes three times as long. Here all parameters
are done at once.
"""

from collections.abc import Mapping

import numpy as np
from scipy import fft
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
    # A constraint may fix an element, as in the corner of a Cholesky factor.
    if (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
        names, draws = names[varies], draws[..., varies]
    each = convergence_figures(draws)
    figures = {
        "max_rhat": float(each["rhat"].max()),
        "min_ess_bulk": float(each["ess_bulk"].min()),
        "min_ess_tail": float(each["ess_tail"].min()),
        "divergences": float(statistics["divergent__"].sum()),
        "draws": float(statistics["divergent__"].size),
    }
    if "n_leapfrog__" in statistics:
        figures["leapfrog_steps"] = float(statistics["n_leapfrog__"].mean())
    problems = []
    if not figures["max_rhat"] <= (limit := 1 + 0.01 * max(1, MIN_ESS / min_ess)):
        worst = names[each["rhat"].argmax()]
        problems.append(f"R-hat is {figures['max_rhat']:.3f} for {worst}, above {limit:.3g}.")
    for kind in ("bulk", "tail"):
        if not (size := figures[f"min_ess_{kind}"]) >= min_ess:
            worst = names[each[f"ess_{kind}"].argmin()]
            problems.append(f"The {kind} effective sample size is {size:.0f} for {worst}, below {min_ess}.")
    if diverges(figures, min_ess):
        problems.append(f"{figures['divergences']:.0f} of {figures['draws']:.0f} transitions diverged.")
    if problems:
        problems[-1] += " Ask for more draws, narrow the ages or years, or leave the model out."
    return Diagnostics(figures, tuple(problems))


def diverges(figures: Mapping[str, float], min_ess: int) -> bool:
    """Whether too many transitions diverged, by the figures of `diagnose`."""
    return figures["divergences"] > 0.002 * max(1, MIN_ESS / min_ess) * figures["draws"]


def convergence_figures(draws: Array) -> dict[str, Array]:
    """``rhat``, ``ess_bulk`` and ``ess_tail`` of draws by (chain, draw, ...), each by the further axes."""
    shape, draws = draws.shape[2:], draws.reshape(*draws.shape[:2], -1)
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    scores, ordered = _normal_scores(split)
    count = len(ordered)
    median = (ordered[count // 2 - 1] + ordered[count // 2]) / 2
    folded, _ = _normal_scores(np.abs(split - median))
    tails = [effective_size((split <= ordered[int(level * (count - 1))]) * 1.0) for level in (0.05, 0.95)]
    return {
        "rhat": np.maximum(_rhat(scores), _rhat(folded)).reshape(shape),
        "ess_bulk": effective_size(scores).reshape(shape),
        "ess_tail": np.minimum(*tails).reshape(shape),
    }


def effective_size(draws: Array) -> Array:
    """Effective sample size of the mean of draws (chain, draw, parameter), by Geyer's monotone sequence."""
    chains, length, _ = draws.shape
    means = draws.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, size, axis=1)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=0), size, axis=0)[:length] / length
    within = covariance[0] * length / (length - 1)
    variance = covariance[0] + (means[:, 0].var(axis=0, ddof=1) if chains > 1 else 0)
    correlation = 1 - (within - covariance) / np.maximum(variance, 1e-300)
    correlation[0] = 1
    pairs = np.minimum.accumulate(correlation[0 : length - 1 : 2] + correlation[1:length:2])
    positive = np.minimum((pairs > 0).sum(axis=0), len(pairs) - 1)
    last = np.take_along_axis(correlation, 2 * positive[None], axis=0)[0]
    time = -1 + 2 * np.maximum(pairs, 0).sum(axis=0) + np.maximum(last, 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _normal_scores(draws: Array) -> tuple[Array, Array]:
    """The draws replaced by normal quantiles of their ranks, and the draws in order."""
    flat = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    # A rejected proposal repeats a draw; tied draws share their mean rank.
    position = np.broadcast_to(np.arange(count), flat.shape)
    rises = np.diff(ordered, axis=1) > 0
    first = np.maximum.accumulate(np.where(np.pad(rises, ((0, 0), (1, 0))), position, 0), axis=1)
    ends = np.where(np.pad(rises, ((0, 0), (0, 1))), position, count - 1)
    last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    quantiles = ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, quantiles[first + last], axis=1)
    return scores.T.reshape(draws.shape), ordered.T


def _rhat(draws: Array) -> Array:
    length = draws.shape[1]
    within = np.maximum(draws.var(axis=1, ddof=1).mean(axis=0), 1e-300)
    return np.sqrt((length - 1) / length + draws.mean(axis=1).var(axis=0, ddof=1) / within)
