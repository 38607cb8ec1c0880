"""The two simulation studies of Barigou, Goffard, Loisel and Salhi. Their size is --replicates 80.

The truth is fitted to Belgian males aged 50-90 in 1950-2019, and each synthetic population comes from one
posterior draw of it. The models are trained on 20 to 50 years up to 1999, validated on 2000-2009, fitted
again up to 2009 and tested on 2010-2019. The truth is APC, or the mean of CBD's and RH's rates. The default
of 16 populations for each takes about a core-hour.

BMA passes over a true APC because APC has a vague prior on each of 41 age levels, where M6 has a line. The
last table sets that cost beside M6's lead.
"""

import time
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, classical, kept, parser, population, show

TRUTHS = {"APC": (sm.APC,), "CBD+RH": (sm.CBD, sm.RH)}
TRAINING_YEARS = (20, 30, 40, 50)
RULES = ("bma", "stacking", "pseudo-bma")


@cache
def fitted_truth(kind: type[sm.MortalityModel], folder: Path) -> sm.Fit:
    model = kind(exclude_shocks=False)
    return model.fit(population(folder, "BEL").sel(age=AGES, year=slice(1950, 2019)), seed=1)


def synthetic(truth: str, replicate: int, folder: Path) -> sm.MortalityData:
    """Each true model acts on an equal share of the exposure, so the rate is the mean of theirs."""
    fits = [fitted_truth(model, folder) for model in TRUTHS[truth]]
    real = fits[0].data
    share = sm.MortalityData(real.deaths, real.exposure / len(fits))
    parts = [fit.model.simulate(fit, share, seed=2 * replicate + n).deaths for n, fit in enumerate(fits)]
    return sm.MortalityData(sum(parts), real.exposure)


def experiment(truth: str, years: int, replicate: int, folder: Path) -> dict[str, Any]:
    data = synthetic(truth, replicate, folder)
    started = time.process_time()
    fit = sm.Ensemble(classical(), weighting="bma", exclude_shocks=False).fit(
        data.sel(year=slice(2000 - years, 2009)), seed=replicate
    )
    test = data.sel(year=slice(2010, 2019))
    means = {name: member.forecast(draws=2000).rates.mean("draw") for name, member in fit.members.items()}
    for rule in RULES:
        means[rule] = sum(weight * means[name] for name, weight in fit.all_weights[rule].items())
    return {
        "selected": {rule: fit.all_weights[rule].idxmax() for rule in RULES},
        "mae": {
            name: float(np.abs(test.deaths - test.exposure * mean).mean()) for name, mean in means.items()
        },
        "sound": fit.diagnostics.ok and not fit.left_out,
        "seconds": time.process_time() - started,
    }


def cost_of_levels(years: int, folder: Path) -> dict[str, float]:
    """Why BMA passes over a true APC: M6's lead in log marginal likelihood, beside what the age levels cost.

    The cost is minus the log Occam factor: the volume of the levels' prior over that of their posterior.
    """
    data = synthetic("APC", 0, folder).sel(year=slice(2000 - years, 2009))
    apc, m6 = (kind(exclude_shocks=False).fit(data, seed=0) for kind in (sm.APC, sm.M6))
    levels = apc.posterior["level"].to_numpy().reshape(-1, len(data.ages))
    variances = np.linalg.eigvalsh(np.cov(levels, rowvar=False))
    return {
        "lead of M6": m6.log_marginal_likelihood().value - apc.log_marginal_likelihood().value,
        "cost of APC's levels": float(np.log(sm.Priors().level_sd / np.sqrt(variances)).sum()),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=16, help="data sets for each truth and length")
    args = arguments.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)  # counted below instead

    results = {
        (truth, years, replicate): kept(
            f"stacking-simulation/{truth}-{years}-{replicate}",
            partial(experiment, truth, years, replicate, args.hmd),
        )
        for replicate, truth, years in product(range(args.replicates), TRUTHS, TRAINING_YEARS)
    }
    selected, errors = (
        pd.DataFrame.from_dict(
            {key: result[part] for key, result in results.items()}, orient="index"
        ).rename_axis(["truth", "years", "replicate"])
        for part in ("selected", "mae")
    )
    for rule in RULES:
        counts = selected[rule].groupby(["truth", "years"]).value_counts().unstack(fill_value=0)
        show(f"Times that each model had the highest weight under {rule}", counts)
    show("Mean absolute error in deaths, 2010-2019", errors.groupby(["truth", "years"]).mean(), 1)
    show("Over all lengths", errors.groupby("truth").mean(), 1)
    # The four lengths of one replicate share their data, so the replicate is the unit.
    gaps = errors[list(RULES)].sub(errors["bma"], axis=0).groupby(["truth", "replicate"]).mean()
    show("Error minus BMA's, and its standard error", gaps.groupby("truth").agg(["mean", "sem"]), 2)
    costs = {
        years: kept(f"stacking-simulation/levels-{years}", partial(cost_of_levels, years, args.hmd))
        for years in TRAINING_YEARS
    }
    show("On the first APC data set, by training years", pd.DataFrame(costs), 0)
    unsound = sum(not result["sound"] for result in results.values())
    minutes = sum(result["seconds"] for result in results.values()) / 60
    print(
        f"{len(results)} ensembles in {minutes:.0f} core-minutes; {unsound} lost a member or did not converge"
    )


if __name__ == "__main__":
    main()
