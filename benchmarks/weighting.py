"""The default's weights and SmoothAPC's volatilities, on the development cases.

The cases are the 32 countries with data from 1959, without Sweden, at the origins 1978 and 1988 with one sex
at each: given ages 30-100, and tested on ten years at 50-90. Each member is fitted once. A cell's log rate is
taken to be Gaussian in each member and volatility, so that every mixture's scores have a closed form.
SmoothAPC's constants were learned on these years, which flatters it.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import norm

import stackmort as sm
from benchmarks.harness import kept, many_populations, parser, show
from benchmarks.panel import GIVEN, SCORED
from benchmarks.smooth_apc_priors import SOVIET, SOVIET_WEIGHT
from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import validation_table
from stackmort.averaging.rules import RULES, Evidence
from stackmort.models.smooth_apc.constants import LEARNED

FIRST, ORIGINS, HORIZON = 1959, (1988, 1978), 10
Shares = dict[float, float]


def forecast_cells(data: sm.MortalityData, origin: int) -> dict[str, dict]:
    """Each anchored member's centre, the spread at a volatility of one, the outcome, and the validation."""
    default = sm.recommended(ages=SCORED)
    fit = default.fit(data.sel(age=GIVEN, year=slice(origin - 29, origin)), seed=1)
    test = data.sel(age=slice(*SCORED), year=slice(origin + 1, origin + HORIZON))
    cells = {name: fit.distribution().only(name).centre(HORIZON).sel(age=test.ages) for name in fit.members}
    smooth = fit.members["SmoothAPC"]
    plain = replace(LEARNED, volatilities=(1.0,), volatility_chances=(1.0,)).to_json()
    drawn = replace(smooth, posterior=smooth.posterior.assign_attrs(constants=plain)).forecast(
        HORIZON, draws=1000
    )
    cells["spread"] = np.log(drawn.rates.sel(age=test.ages)).std("draw")
    cells["outcome"] = np.log((test.deaths + 0.5) / test.exposure)
    cells["poisson"] = 1 / (np.exp(cells["SmoothAPC"]) * test.exposure + 0.5)
    test_cells = {name: values.values.ravel().tolist() for name, values in cells.items()}
    return {"test": test_cells, "validation": validation_table(fit).reset_index().to_dict("list")}


def distance(mean: Array, variance: Array) -> Array:
    """E|X| for Gaussian X, averaged over the cells."""
    sd = np.sqrt(variance)
    return np.mean(mean * (2 * norm.cdf(mean / sd) - 1) + 2 * sd * norm.pdf(mean / sd), axis=-1)


def scores(cells: pd.DataFrame, weights: dict[str, float], volatilities: Shares) -> dict[str, float]:
    parts = [(name, factor) for name in weights for factor in volatilities]
    shares = np.array([weights[name] * volatilities[factor] for name, factor in parts])
    errors = np.array([cells["outcome"] - cells[name] for name, _ in parts])
    variances = np.array([(factor * cells["spread"]) ** 2 + cells["poisson"] for _, factor in parts])
    between = distance(errors[:, None] - errors, variances[:, None] + variances)
    off_centre = np.abs(shares @ norm.cdf(errors / np.sqrt(variances)) - 0.5)
    density = norm.logpdf(errors, scale=np.sqrt(variances))
    return {
        "log_crps": np.log(shares @ distance(errors, variances) - shares @ between @ shares / 2),
        "log_score": logsumexp(density, b=shares[:, None], axis=0).mean(),
        "cover80": np.mean(off_centre <= 0.4),
        "cover95": np.mean(off_centre <= 0.475),
    }


def candidates(lpd: pd.DataFrame) -> dict[str, tuple[dict[str, float], Shares]]:
    alone, prior = {"SmoothAPC": 1.0}, pd.Series(sm.recommended().prior_weights)
    chosen = dict(zip(LEARNED.volatilities, LEARNED.volatility_chances, strict=True))
    table = {f"volatility {factor}": (alone, {factor: 1.0}) for factor in (1.0, 0.9, 0.8, 0.7)}
    for chance in (0.02, 0.04):
        table[f"0.8, or 3 with chance {chance}"] = alone, {0.8: 1 - chance, 3.0: chance}
    for total in (0.05, 0.1, 0.2):
        weights = prior * total / (1 - prior["SmoothAPC"])
        table[f"{total} on the other members"] = weights.to_dict() | {"SmoothAPC": 1 - total}, chosen
    for strength in (0.1, 0.3, 0.5, 1, 3):
        evidence = Evidence(list(prior.index), lpd=lpd[prior.index], prior=prior, prior_strength=strength)
        steady = pd.Series(RULES["steady"].weigh(evidence), prior.index)
        table[f"steady, with strength {strength}"] = steady.to_dict(), chosen
    return table


def main() -> None:
    panel = many_populations(parser(__doc__).parse_args().hmd)
    warnings.simplefilter("ignore", sm.StackmortWarning)
    countries = [name for name in panel.countries if name != "SWE" and panel[name, "male"].years[0] <= FIRST]
    rows = {}
    for turn, origin in enumerate(ORIGINS):
        for index, country in enumerate(countries):
            data = panel[country, ("male", "female")[(index + turn) % 2]]
            case = kept(f"weighting/{country}-{origin}", partial(forecast_cells, data, origin))
            cells, lpd = pd.DataFrame(case["test"]), pd.DataFrame(case["validation"])
            rows |= {(name, country, origin): scores(cells, *one) for name, one in candidates(lpd).items()}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["candidate", "country", "origin"])
    soviet = table.index.get_level_values("country").isin(SOVIET)
    groups = {
        "All": np.where(soviet, SOVIET_WEIGHT, 1),
        "Former Soviet republics": soviet,
        "The others": ~soviet,
    }
    for title, weight in groups.items():
        sums = table.mul(weight, axis=0).assign(weight=weight).groupby("candidate", sort=False).sum()
        means = sums.div(sums.pop("weight"), axis=0)
        log_crps = means.pop("log_crps")
        show(title, means.assign(crps_ratio=np.exp(log_crps - log_crps.iloc[0])))


if __name__ == "__main__":
    main()
