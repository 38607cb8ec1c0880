"""How often a backtest's 5% test finds a lead, between equally good models and between unequal ones.

python -m benchmarks.significance [--replicates N]

It needs no data. Scores are simulated for each design of a study, and each kind of error:

own         A log ratio of CRPS that each population has for good, plus its own random walk from each origin.
yearly      The same, and an error that all populations share in each calendar year.
common      A random walk from each origin, of which all populations share half the variance.
forecasts   The real CRPS of two forecasts whose trends are equally wrong in opposite directions, when log
            rates are a random walk, of which all populations share half the variance.

A population's sexes share all but a little noise. A better model's CRPS is 20% lower.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks import harness
from stackmort.arrays import Array
from stackmort.evaluation.significance import diebold_mariano

#: The number of populations, the origins and the horizon.
Design = tuple[int, Sequence[int], int]
DESIGNS: dict[str, Design] = {
    "1 population, 4 origins": (1, (0, 10, 20, 30), 10),
    "1 population, 15 yearly origins": (1, range(15), 5),
    "2 populations, 3 origins": (2, (0, 5, 10), 5),
    "4 populations, 1 origin": (4, (0,), 10),
    "4 populations, 3 origins": (4, (0, 5, 10), 10),
    "20 populations, 1 origin": (20, (0,), 10),
    "20 populations, 2 origins": (20, (0, 10), 10),
    "20 populations, 3 origins": (20, (0, 10, 20), 10),
}
ERRORS = ("own", "yearly", "common", "forecasts")


def simulate(design: Design, errors: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """Two equally good models' CRPS, each as (population, sex, origin, horizon)."""
    populations, origins, horizon = design
    start, ahead = np.array(origins)[:, None], np.arange(1, horizon + 1)

    def walk(count: int) -> Array:
        path = rng.standard_normal((count, 1, start.max() + horizon + 1)).cumsum(axis=-1)
        return path[..., start + ahead] - path[..., start]

    noise = rng.standard_normal((populations, 2, len(origins), horizon))
    moves = walk(populations) if errors in ("own", "yearly") else (walk(populations) + walk(1)) / np.sqrt(2)
    if errors == "forecasts":
        sd = np.sqrt(ahead + 0.25)
        first, second = ((moves + noise / 2 + tilt * ahead) / sd for tilt in (0.2, -0.2))
        return sd * _standard_crps(first), sd * _standard_crps(second)
    log_ratio = 0.03 * (moves + noise)
    if errors != "common" and populations > 1:
        log_ratio += rng.normal(0, 0.05, (populations, 1, 1, 1))
    if errors == "yearly":
        log_ratio += rng.normal(0, 0.04, start.max() + horizon + 1)[start + ahead]
    return np.exp(log_ratio / 2), np.exp(-log_ratio / 2)


def _standard_crps(z: Array) -> Array:
    return z * (2 * ndtr(z) - 1) + (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)


def rejections(design: Design, errors: str, ratio: float, replicates: int) -> float:
    """The share of studies with a p-value under 0.05, when one model's CRPS is times `ratio`."""
    populations, origins, horizon = design
    labels = {
        "population": range(populations),
        "sex": "mf",
        "origin": origins,
        "horizon": range(1, horizon + 1),
    }
    rows = pd.MultiIndex.from_product(map(list, labels.values()), names=list(labels)).to_frame(index=False)
    rng, p_values = np.random.default_rng(1), []
    for _ in range(replicates):
        first, second = simulate(design, errors, rng)
        paired = rows.assign(cells=1, crps=ratio * first.ravel(), crps_base=second.ravel())
        p_values.append(diebold_mariano(paired).p_value)
    return float(np.mean(np.array(p_values) < 0.05))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=200, help="half as many for the better model")
    replicates = parser.parse_args().replicates
    for title, ratio, kinds, count in (
        ("Equally good models", 1.0, ERRORS, replicates),
        ("A better model", 0.8, ERRORS[:-1], replicates // 2),
    ):
        shares = {
            errors: {name: rejections(design, errors, ratio, count) for name, design in DESIGNS.items()}
            for errors in kinds
        }
        harness.show(title, pd.DataFrame(shares))


if __name__ == "__main__":
    main()
