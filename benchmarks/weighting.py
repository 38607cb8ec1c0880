"""The default's weights and SmoothAPC's volatilities, on the development cases.

The cases are the 32 countries with data from 1959, without Sweden, at the origins 1978 and 1988 with one sex
at each: given ages 30-100, and tested on ten years at 50-90. Each member is fitted once. A cell's log rate is
taken to be Gaussian in each member and volatility, so that every mixture's scores have a closed form.
Hierarchical stacking of all the cases gives the prior weights, as the mean of the cases' weights. Their
strength is that at which each case's steady weights come nearest to its hierarchical ones. The default keeps
that strength and the other members' proportions, and gives those members less in all.
SmoothAPC's constants were learned on these years, which flatters it.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from scipy.stats import norm

import stackmort as sm
from benchmarks.harness import kept, many_populations, parser, show
from benchmarks.panel import GIVEN, SCORED
from benchmarks.smooth_apc_priors import SOVIET, SOVIET_WEIGHT
from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import validation_table
from stackmort.averaging.evidence import Evidence
from stackmort.averaging.hierarchical import learn_weights, mean_weights
from stackmort.averaging.rules import RULES
from stackmort.models.smooth_apc.constants import LEARNED

FIRST, ORIGINS, HORIZON = 1959, (1988, 1978), 10
Shares = dict[float, float]
CHOSEN = dict(zip(LEARNED.volatilities, LEARNED.volatility_chances, strict=True))


class Case(NamedTuple):
    country: str
    sex: str
    origin: int
    cells: pd.DataFrame
    validation: pd.DataFrame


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
    cells["age"], cells["year"], cells["deaths"] = xr.broadcast(
        test.deaths.age, test.deaths.year, test.deaths
    )
    test_cells = {name: values.values.ravel().tolist() for name, values in cells.items()}
    return {"test": test_cells, "validation": validation_table(fit).reset_index().to_dict("list")}


def distance(mean: Array, variance: Array) -> Array:
    """E|X| for Gaussian X, averaged over the cells."""
    sd = np.sqrt(variance)
    return np.mean(mean * (2 * norm.cdf(mean / sd) - 1) + 2 * sd * norm.pdf(mean / sd), axis=-1)


def components(cells: pd.DataFrame, weights: dict[str, float], volatilities: Shares) -> tuple[Array, ...]:
    """The share of each member at each volatility, and its errors and variances by cell."""
    parts = [(name, factor) for name in weights for factor in volatilities]
    shares = np.array([weights[name] * volatilities[factor] for name, factor in parts])
    errors = np.array([cells["outcome"] - cells[name] for name, _ in parts])
    variances = np.array([(factor * cells["spread"]) ** 2 + cells["poisson"] for _, factor in parts])
    return shares, errors, variances


def log_density(cells: pd.DataFrame, weights: dict[str, float], volatilities: Shares) -> Array:
    shares, errors, variances = components(cells, weights, volatilities)
    return logsumexp(norm.logpdf(errors, scale=np.sqrt(variances)), b=shares[:, None], axis=0)


def scores(cells: pd.DataFrame, weights: dict[str, float], volatilities: Shares) -> dict[str, float]:
    shares, errors, variances = components(cells, weights, volatilities)
    between = distance(errors[:, None] - errors, variances[:, None] + variances)
    off_centre = np.abs(shares @ norm.cdf(errors / np.sqrt(variances)) - 0.5)
    return {
        "log_crps": np.log(shares @ distance(errors, variances) - shares @ between @ shares / 2),
        "log_score": log_density(cells, weights, volatilities).mean(),
        "cover80": np.mean(off_centre <= 0.4),
        "cover95": np.mean(off_centre <= 0.475),
    }


def steady(lpd: pd.DataFrame, prior: pd.Series, strength: float) -> pd.Series:
    evidence = Evidence(list(prior.index), lpd=lpd[prior.index], prior=prior, prior_strength=strength)
    return pd.Series(RULES["steady"].weigh(evidence), prior.index)


def learn_prior(cases: list[Case]) -> tuple[pd.Series, float]:
    """The prior weights and their strength, from the cases' test years."""
    names, evidence = list(sm.recommended().named_members), []
    for case in cases:
        index = pd.MultiIndex.from_frame(case.cells[["age", "year"]].assign(origin=case.origin))
        lpd = pd.DataFrame({name: log_density(case.cells, {name: 1.0}, CHOSEN) for name in names}, index)
        evidence.append(Evidence(names, lpd=lpd, sex=case.sex, deaths=case.cells["deaths"].mean()))
    weights = pd.DataFrame(map(mean_weights, learn_weights(sm.Hierarchical(), evidence)), columns=names)

    def miss(log_strength: float) -> float:
        own = [steady(one.lpd, weights.mean(), np.exp(log_strength)) for one in evidence]
        return float(np.square(np.array(own) - weights.to_numpy()).sum())

    return weights.mean(), float(np.exp(minimize_scalar(miss, bounds=(-3, 5), options={"xatol": 0.05}).x))


def candidates(lpd: pd.DataFrame, prior: pd.Series, strength: float) -> dict[str, tuple[dict, Shares]]:
    alone, default = {"SmoothAPC": 1.0}, sm.recommended()
    table = {"SmoothAPC alone": (alone, CHOSEN)}
    table |= {f"volatility {factor}": (alone, {factor: 1.0}) for factor in (1.0, 0.9, 0.8, 0.7)}
    for chance in (0.02, 0.04):
        table[f"0.8, or 3 with chance {chance}"] = alone, {0.8: 1 - chance, 3.0: chance}
    table["the learned prior, fixed"] = prior.to_dict(), CHOSEN
    for factor in (0.1, 1, 10):
        weights = steady(lpd, prior, factor * strength)
        table[f"steady, with {factor} times the learned strength"] = weights.to_dict(), CHOSEN
    others = prior.drop("SmoothAPC")
    for share in (0.01, 0.03, 0.1):
        weights = {"SmoothAPC": 1 - share, **(share * others / others.sum())}
        table[f"{share} on the others, as learned"] = weights, CHOSEN
    table["the default"] = (
        steady(lpd, pd.Series(default.prior_weights), default.prior_strength).to_dict(),
        CHOSEN,
    )
    return table


def main() -> None:
    panel = many_populations(parser(__doc__).parse_args().hmd)
    warnings.simplefilter("ignore", sm.StackmortWarning)
    countries = [name for name in panel.countries if name != "SWE" and panel[name, "male"].years[0] <= FIRST]
    cases = []
    for turn, origin in enumerate(ORIGINS):
        for index, country in enumerate(countries):
            sex = ("male", "female")[(index + turn) % 2]
            found = kept(
                f"weighting/{country}-{origin}", partial(forecast_cells, panel[country, sex], origin)
            )
            cases.append(
                Case(country, sex, origin, pd.DataFrame(found["test"]), pd.DataFrame(found["validation"]))
            )
    prior, strength = learn_prior(cases)
    show(f"Prior weights, of strength {strength:.2f}", prior)
    rows = {
        (name, case.country, case.origin): scores(case.cells, *one)
        for case in cases
        for name, one in candidates(case.validation, prior, strength).items()
    }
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
