"""Learn how the ratio of two populations' death rates moves, from neighbours in 1964-1993.

    python -m benchmarks.relative_priors --hmd FOLDER

It prints the constants of `stackmort.models.relative.prior`, and takes about two minutes. The years end
before those on which `benchmarks.scheme` tests.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import logsumexp

import stackmort as sm
from benchmarks import harness
from stackmort.arrays import Array
from stackmort.models.relative.inference import Experience, infer
from stackmort.models.relative.prior import Prior, spline

#: Each small population, and the larger one that it is compared with.
PAIRS = {
    **{"GBR_SCO": "GBRTENW", "GBR_NIR": "GBRTENW", "IRL": "GBRTENW", "NZL_NM": "AUS", "CAN": "USA"},
    **{"LUX": "BEL", "BEL": "FRATNP", "CHE": "FRATNP", "AUT": "ITA", "NOR": "SWE", "DNK": "SWE"},
    **{"FIN": "SWE", "SVK": "CZE", "PRT": "ESP"},
}
AGES, YEARS = np.arange(50, 93), np.arange(1964, 1994)
KNOTS, BASIS = spline(AGES + 0.5)
#: The scales that a pair may have, with their chances. The first also scales the trend.
MOVEMENTS = {0.35: 0.25, 0.7: 0.35, 1.4: 0.25, 2.8: 0.12, 5.6: 0.03}
FLUCTUATIONS = {0.6: 0.6, 1.5: 0.33, 4.0: 0.07}
#: The sizes of the five curves, what the trend and the drift lose a year, and the length.
SIZES = [0.1, 0.1, 0.1, *[0.002] * 3, 0.002, 0.002, 0.006, *[0.004] * 3, 0.01, 0.004, 0.005, 0.05, 0.3, 18]
START = np.array([*np.log(SIZES), 0.7])


def summarise(small: sm.MortalityData, large: sm.MortalityData) -> tuple[Array, Array]:
    """Each year's curve as its deaths alone show it, and the covariance of those curves' errors."""
    deaths, expected = small.deaths.values.T, (small.exposure * large.rates).values.T
    experience = Experience(deaths, expected, KNOTS, BASIS, np.zeros((0, 0)), np.zeros(len(deaths)))
    modes = infer(experience, as_prior(START))
    best, noise = modes.curves[modes.weights.argmax()], modes.scales[modes.weights.argmax(), 4]
    mean = expected * np.exp(best @ BASIS.T)
    information = 1 / (1 / mean + 1 / large.deaths.values.T + noise**2)
    errors = np.linalg.inv(BASIS.T @ (information[:, :, None] * BASIS))
    curves = best + (errors @ ((information * (deaths / mean - 1)) @ BASIS)[:, :, None])[:, :, 0]
    return curves.ravel(), block_diag(*errors)


def as_prior(values: Array) -> Prior:
    *losses, length = np.exp(values[15:18]).tolist()
    persistences = tuple(1 - loss for loss in losses)
    return Prior(np.exp(values[:15]).reshape(5, 3).tolist(), persistences, length, float(values[18] / 50))


def log_evidence(prior: Prior, series: list[tuple[Array, Array]]) -> Array:
    """By (series, movement), with the prior chances of the scales included."""
    size = KNOTS.size * YEARS.size
    parts = np.array(prior.over_age_and_time(KNOTS, YEARS.size))[:, :size, :size]
    result = np.empty((len(series), len(MOVEMENTS), len(FLUCTUATIONS)))
    for (row, (movement, first)), (column, (fluctuation, second)) in product(
        enumerate(MOVEMENTS.items()), enumerate(FLUCTUATIONS.items())
    ):
        covariance = np.tensordot(np.square([1, movement, movement, movement, fluctuation]), parts, 1)
        for index, (curves, errors) in enumerate(series):
            factor = cho_factor(covariance + errors, lower=True, check_finite=False)
            misfit = curves @ cho_solve(factor, curves, check_finite=False)
            result[index, row, column] = (
                np.log(first * second) - misfit / 2 - np.log(factor[0].diagonal()).sum()
            )
    return logsumexp(result, axis=-1)


def between_sexes(panel: sm.Panel) -> pd.Series:
    """The correlation of men's and women's changes over 1, 5 and 10 years, less Poisson noise."""
    ratios, noise = [], []
    for small, large in PAIRS.items():
        pairs = [(panel[small, sex], panel[large, sex]) for sex in ("male", "female")]
        ratios.append([np.log(a.deaths.sum("age") / (a.exposure * b.rates).sum("age")) for a, b in pairs])
        noise.append([1 / a.deaths.sum("age") + 1 / b.deaths.sum("age") for a, b in pairs])
    correlations = {}
    for lag in (1, 5, 10):
        changes = np.array(ratios)[:, :, lag:] - np.array(ratios)[:, :, :-lag]
        variances = (changes**2).mean(axis=(0, 2)) - 2 * np.mean(noise, axis=(0, 2))
        correlations[lag] = changes.prod(axis=1).mean() / np.sqrt(variances.prod())
    return pd.Series(correlations)


def main() -> None:
    args = harness.parser(__doc__).parse_args()
    panel = harness.populations(args.hmd, sorted({*PAIRS, *PAIRS.values()}))
    panel = panel.sel(age=AGES.tolist(), year=YEARS.tolist())
    harness.show("Correlation between the sexes, by years apart", between_sexes(panel))
    keys = list(product(PAIRS, ("male", "female")))
    series = [summarise(panel[small, sex], panel[PAIRS[small], sex]) for small, sex in keys]

    def loss(values: Array) -> float:
        # A weak pull toward the start keeps parts that the data hardly tell apart from going to zero.
        return (
            np.sum((values - START) ** 2) / 2
            - logsumexp(log_evidence(as_prior(values), series), axis=1).sum()
        )

    best = harness.kept(
        "relative-priors",
        lambda: minimize(loss, START, method="L-BFGS-B", options={"maxiter": 15}).x.tolist(),
    )
    print(prior := as_prior(np.array(best)))
    evidence = log_evidence(prior, series)
    chances = pd.DataFrame(np.exp(evidence - logsumexp(evidence, axis=1, keepdims=True)), columns=MOVEMENTS)
    chances.index = pd.MultiIndex.from_tuples(keys)
    harness.show("Each pair's chance of each scale of movement", chances.groupby(level=0).mean(), 2)


if __name__ == "__main__":
    main()
