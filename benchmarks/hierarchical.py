"""Hierarchical stacking against each population's own stacking, and how far validation can be trusted.

The populations are those of `benchmarks.holdout`, at ages 50-90. Each ensemble is given 30 years, validates
on the last ten of them, and is tested on the next ten. The Stan models have two chains of 100 draws. The
method was designed on the origins 1988 and 1996; never tune it on later ones.

    stan, smooth   the five Stan models, or SmoothAPC, RH, APC and LC
    cost           the time and memory to weigh 76 simulated populations, ten members and three origins
"""

import time
import tracemalloc
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, many_populations, parser, show
from benchmarks.holdout import ORIGIN, blind_countries
from stackmort.averaging.ensemble_fit import validation_table
from stackmort.averaging.evidence import Evidence
from stackmort.averaging.hierarchical import learn_weights
from stackmort.averaging.validation import validation_scores

LC, RH, APC, CBD, M6 = (
    model(chains=2, draws=100, min_ess=20) for model in (sm.LC, sm.RH, sm.APC, sm.CBD, sm.M6)
)
MEMBERS = {"stan": [LC, RH, APC, CBD, M6], "smooth": [sm.SmoothAPC(), RH, APC, LC]}
RULES = ("stacking", "equal", "hierarchical", "hierarchical:by=horizon", "hierarchical:by=horizon+age")
#: Leads are grouped by their size in lasting errors.
LEADS = (0, 0.5, 1, np.inf)


def fitted(members: list[sm.MortalityModel], data: sm.MortalityData, path: Path) -> sm.EnsembleFit:
    if not path.exists():
        sm.Ensemble(members).fit(data, seed=1).save(path)
    return sm.load(path)


def compare_rules(fits: sm.PanelFit, panel: sm.Panel, folder: Path) -> None:
    scores, weights = {}, {}
    for rule in RULES:
        # With one seed for all the populations, the error of their draws would not average out.
        for seed, (key, fit) in enumerate(fits.reweighted(rule).items()):
            scores[rule, *key] = sm.score(fit.forecast(draws=1000, seed=seed), panel[key])
            weights[rule, *key] = fit.weights
    table = pd.DataFrame(scores).T.sort_index()
    table.rename_axis(["model", "population", "sex"]).to_csv(folder / "scores.csv")
    ratio = np.log(table["crps"].unstack(0).div(table.loc["stacking", "crps"], axis=0))
    by_country = ratio.groupby(level=0).mean()
    figures = {
        "crps_ratio": np.exp(ratio.mean()),
        "standard_error": by_country.sem(),
        "wins": (ratio < 0).sum(),
        "worst_ratio": np.exp(ratio.max()),
    }
    means = table.groupby(level=0)[["log_score", "cover95"]].mean()
    show(f"Against stacking, on {len(fits)} populations", pd.DataFrame(figures).join(means), 4)
    show("Mean weights", pd.DataFrame(weights).T.groupby(level=0).mean())


def check_validation(fits: sm.PanelFit, panel: sm.Panel) -> None:
    """Whether each pair's lead kept its sign in the next decade, and each weight stayed in its 90% range."""
    leads, ranges = [], []
    for key, fit in fits.items():
        densities = {
            name: one.forecast(draws=1).log_density(panel[key]).to_series()
            for name, one in fit.members.items()
        }
        before, after = validation_table(fit), pd.DataFrame(densities).dropna()
        for pair in combinations(fit.members, 2):
            scores = validation_scores(before[list(pair)]).sort_values("log_score")
            behind, ahead = scores.index
            sizes = (
                -scores.loc[behind, "difference"] / scores.loc[behind, ["lasting_error", "difference_error"]]
            )
            leads.append({**sizes, "held": after[ahead].mean() > after[behind].mean()})
        low, high = fit.resampled_weights(replicates=60).quantile([0.05, 0.95]).to_numpy()
        later = sm.stacking_weights(after).to_numpy()
        ranges.append(
            {"cover": np.mean((low - 0.02 <= later) & (later <= high + 0.02)), "width": np.mean(high - low)}
        )
    table = pd.DataFrame(leads)
    for error, sizes in (("lasting_error", LEADS), ("difference_error", (0, 2, np.inf))):
        held = table.groupby(pd.cut(table[error], sizes), observed=True)["held"].agg(["sum", "size", "mean"])
        show(f"Leads that held, by their size in units of {error}", held)
    show(
        "Stacking's 90% ranges against the next decade's weights, to within 0.02", pd.DataFrame(ranges).mean()
    )


def cost() -> None:
    rng, names = np.random.default_rng(1), list("abcdefghij")
    places = [(o, age, year) for o in (0, 3, 6) for age in range(50, 91) for year in range(o + 1, 11)]
    cells = pd.MultiIndex.from_tuples(places, names=["origin", "age", "year"])
    _, age, year = np.transpose(places)
    evidence = []
    for population in range(76):
        by_year, by_age = (
            rng.normal(0, scale, (size, 10)).cumsum(0) for scale, size in ((0.2, 11), (0.1, 91))
        )
        lpd = by_year[year] + by_age[age] + rng.normal(-np.arange(10) / 5, 0.5, (len(cells), 10))
        traits = {"sex": ("male", "female")[population % 2], "deaths": rng.lognormal(6)}
        evidence.append(Evidence(names, lpd=pd.DataFrame(lpd, cells, names), **traits))
    for by in ((), ("horizon", "age")):
        tracemalloc.start()
        start = time.process_time()
        learn_weights(sm.Hierarchical(by), evidence)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"by={by}: {seconds:.1f} CPU seconds, and {peak / 1e9:.2f} GB beyond the fits")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("study", choices=[*MEMBERS, "cost"])
    arguments.add_argument("--origin", type=int, default=ORIGIN)
    args = arguments.parse_args()
    if args.study == "cost":
        return cost()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    panel, folder = many_populations(args.hmd), OUTPUT / "hierarchical" / f"{args.study}-{args.origin}"
    panel = panel.sel(country=blind_countries(panel), age=AGES)
    train = panel.sel(year=slice(args.origin - 29, args.origin))
    fits = {
        key: fitted(MEMBERS[args.study], data, folder / f"{'-'.join(key)}.nc") for key, data in train.items()
    }
    troubled = sum(not fit.diagnostics.ok or bool(fit.left_out) for fit in fits.values())
    print(f"Ensembles that lost a member or did not converge: {troubled}")
    compare_rules(sm.PanelFit(fits, {}), panel, folder)
    check_validation(sm.PanelFit(fits, {}), panel)


if __name__ == "__main__":
    main()
