"""Ways to weight the members, compared on the development cases.

The cases are the countries of ``hmd-panel`` with data from 1959, without Sweden, taking each sex in turn:
ages 50-90, fitted to 1959-1988 and tested on 1989-1998. A mixture's CRPS and coverage follow from its
members' own distributions, so each member is fitted once and every rule is scored on the same forecasts.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, classical, parser, show
from benchmarks.panel import against
from benchmarks.smooth_apc_priors import SOVIET
from stackmort.averaging.rules import best_mixture
from stackmort.core.likelihood import Array
from stackmort.evaluation.scores import cell_scores, crps
from stackmort.files import atomic_path

FIRST, ORIGIN, LAST = 1959, 1988, 1998
VALIDATION_ORIGINS = (1978, 1981, 1984)
QUANTILES = 200


def development_cases(folder: Path) -> dict[str, sm.MortalityData]:
    panel = sm.read_panel(folder).sel(age=AGES)
    countries = [each for each in panel.countries if each != "SWE" and panel[each, "male"].years[0] <= FIRST]
    keys = [(country, ("male", "female")[index % 2]) for index, country in enumerate(countries)]
    return {"-".join(key): panel[key].sel(year=slice(FIRST, LAST)) for key in keys}


def member_cells(
    name: str, data: sm.MortalityData, model: sm.MortalityModel, origin: int
) -> dict[str, Array]:
    """One forecast, cell by cell: quantiles of the log count, the outcome, its density and its transform."""
    path = OUTPUT / "weighting" / model.name / f"{name}-{origin}.npz"
    if not path.exists():
        test = data.sel(year=slice(origin + 1, LAST if origin == ORIGIN else ORIGIN))
        fit = model.fit(data.sel(year=slice(FIRST, origin)), seed=1)
        forecast = fit.forecast(test.years.size)
        counts = np.random.default_rng(1).poisson(forecast.rates.values * test.exposure.values)
        levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
        scores = cell_scores(forecast, test)
        age, horizon = np.meshgrid(test.ages, test.years - origin, indexing="ij")
        with atomic_path(path) as temporary:
            np.savez(
                temporary,
                quantiles=np.quantile(np.log(counts + 0.5), levels, axis=0)
                .reshape(QUANTILES, -1)
                .astype("f4"),
                outcome=np.log(test.deaths.values.ravel() + 0.5),
                density=scores["log_score"].values.ravel(),
                pit=scores["pit"].values.ravel(),
                age=age.ravel(),
                horizon=horizon.ravel(),
                converged=fit.diagnostics.ok,
            )
    return dict(np.load(path))


@dataclass(frozen=True)
class Cells:
    """What every mixture's scores need, with a row for each cell and a column for each member."""

    density: Array
    pit: Array
    #: E|X_k - outcome|, and E|X_k - X_l| by (cell, member, member).
    distance: Array
    between: Array
    age: Array
    horizon: Array

    @classmethod
    def of(cls, members: list[list[dict[str, Array]]]) -> "Cells":
        def joined(part: str) -> Array:
            return np.array([np.concatenate([each[part] for each in member], axis=-1) for member in members])

        quantiles, outcome = joined("quantiles").astype(float), joined("outcome")[0]

        def spread(*indices: int) -> Array:
            pooled = np.sort(np.concatenate(quantiles[list(indices)]), axis=0)
            return 2 * (np.abs(pooled - outcome).mean(axis=0) - crps(pooled, outcome))

        own = [spread(k) for k in range(len(members))]
        between = np.zeros((outcome.size, len(own), len(own)))
        for j, k in zip(*np.tril_indices(len(own)), strict=True):
            between[:, j, k] = between[:, k, j] = 2 * spread(j, k) - (own[j] + own[k]) / 2
        distance = np.abs(quantiles - outcome).mean(axis=1).T
        return cls(
            joined("density").T, joined("pit").T, distance, between, joined("age")[0], joined("horizon")[0]
        )

    def crps(self, weights: Array) -> float:
        weights = np.broadcast_to(weights, self.distance.shape)
        return np.mean(
            (weights * self.distance).sum(axis=1)
            - np.einsum("ck,ckl,cl->c", weights, self.between, weights) / 2
        )

    def scores(self, weights: Array) -> dict[str, float]:
        off_centre = np.abs((weights * self.pit).sum(axis=1) - 0.5)
        return {
            "crps": self.crps(weights),
            "log_score": logsumexp(self.density, b=weights, axis=1).mean(),
            "cover80": np.mean(off_centre <= 0.4),
            "cover95": np.mean(off_centre <= 0.475),
        }


@dataclass(frozen=True)
class Case:
    one_origin: Cells
    three_origins: Cells
    test: Cells


def load_cells(
    name: str, data: sm.MortalityData, models: list[sm.MortalityModel], origins: tuple[int, ...]
) -> Cells:
    return Cells.of([[member_cells(name, data, model, origin) for origin in origins] for model in models])


def load_case(name: str, data: sm.MortalityData, models: list[sm.MortalityModel]) -> Case:
    origin_sets = (VALIDATION_ORIGINS[:1], VALIDATION_ORIGINS, (ORIGIN,))
    return Case(*(load_cells(name, data, models, origins) for origins in origin_sets))


def lowest_crps(cells: list[Cells]) -> Array:
    """The weights with the lowest geometric mean of the CRPS."""
    size = cells[0].density.shape[1]
    means = [(each.distance.mean(axis=0), each.between.mean(axis=0)) for each in cells]
    result = minimize(
        lambda w: np.mean([np.log(w @ distance - w @ between @ w / 2) for distance, between in means]),
        np.full(size, 1 / size),
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        method="SLSQP",
        tol=1e-10,
    )
    return result.x


def weights_of_the_others(tests: list[Cells]) -> list[Array]:
    """Each case's best fixed weights, found without it: its test years must not choose what scores it."""
    return [lowest_crps(tests[:n] + tests[n + 1 :]) for n in range(len(tests))]


def varying(cells: Cells, test: Cells, axis: str) -> Array:
    """Stacking at each end of an axis, with the weights running straight from one end to the other."""
    ends = np.array([getattr(test, axis).min(), getattr(test, axis).max()])
    near, far = (np.interp(getattr(each, axis), ends, [0, 1]) for each in (cells, test))
    first, last = best_mixture(cells.density, 1 - near), best_mixture(cells.density, near)
    return np.outer(1 - far, first) + np.outer(far, last)


Rule = Callable[[Case, Array], Array]


def toward_prior(learned: Callable[[Case], Array], share: float) -> Rule:
    return lambda case, prior: share * learned(case) + (1 - share) * prior


def dirichlet(strength: float) -> Rule:
    """Bayesian stacking: the mode under a Dirichlet prior worth `strength` times the validation cells."""

    def rule(case: Case, prior: Array) -> Array:
        density = case.three_origins.density
        return best_mixture(density, pseudo_counts=strength * len(density) * prior)

    return rule


def rules() -> dict[str, Rule]:
    learned: dict[str, Callable[[Case], Array]] = {
        "stacking, 1 origin": lambda case: best_mixture(case.one_origin.density),
        "stacking, 3 origins": lambda case: best_mixture(case.three_origins.density),
        "CRPS objective, 3 origins": lambda case: lowest_crps([case.three_origins]),
        "by horizon, 3 origins": lambda case: varying(case.three_origins, case.test, "horizon"),
        "by age, 3 origins": lambda case: varying(case.three_origins, case.test, "age"),
    }
    found: dict[str, Rule] = {
        "equal": lambda _, prior: np.full(prior.size, 1 / prior.size),
        "prior": lambda _, prior: prior,
    }
    for share in (1, 0.5, 0.25):
        found |= {f"{share} x {name}": toward_prior(each, share) for name, each in learned.items()}
    return found | {f"Dirichlet {strength}": dirichlet(strength) for strength in (0.03, 0.1, 0.3, 1)}


def main() -> None:
    args = parser(__doc__).parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    models = [sm.SmoothAPC(), *classical(), sm.RandomWalk()]
    populations = development_cases(args.shared / "data/hmd-panel")
    cases = {name: load_case(name, data, models) for name, data in populations.items()}
    report(cases, [model.name for model in models])

    before = fixed_weight_crps([case.test for case in cases.values()])
    ratios = pd.DataFrame()
    for extra in (sm.Plat(), sm.StateSpace(family="negative_binomial"), sm.VAELC()):
        tests = [load_cells(name, data, [*models, extra], (ORIGIN,)) for name, data in populations.items()]
        ratios[extra.name] = fixed_weight_crps(tests) / before
    show("The change in log CRPS with one more member", np.log(ratios).agg(["mean", "sem"]), 4)


def fixed_weight_crps(tests: list[Cells]) -> Array:
    return np.array([test.crps(each) for test, each in zip(tests, weights_of_the_others(tests), strict=True)])


def report(cases: dict[str, Case], names: list[str]) -> None:
    show(
        f"The best fixed weights on all {len(cases)} cases",
        pd.Series(lowest_crps([each.test for each in cases.values()]), names),
    )
    rows = {}
    priors = weights_of_the_others([case.test for case in cases.values()])
    for (name, case), prior in zip(cases.items(), priors, strict=True):
        weights = dict(zip(names, np.eye(len(names)), strict=True))
        weights |= {label: rule(case, prior) for label, rule in rules().items()}
        rows |= {(name, label): case.test.scores(each) for label, each in weights.items()}
    scores = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["case", "model"])
    baseline = scores["crps"].xs("SmoothAPC", level="model")
    table = against(scores, baseline)
    table["error"] = np.log(scores["crps"].unstack().div(baseline, axis=0)).sem()
    show("Against SmoothAPC alone", table.loc[list(weights)])
    soviet = scores.index.get_level_values("case").str[:3].isin(SOVIET)
    for title, part in (("The former Soviet republics", scores[soviet]), ("The others", scores[~soviet])):
        show(title, against(part, baseline).loc[["SmoothAPC", "RH", "equal", "Dirichlet 0.1"]])


if __name__ == "__main__":
    main()
