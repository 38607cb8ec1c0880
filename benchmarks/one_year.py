"""The one-year figure of `appraise`, which needs no refit, beside real refits and beside history.

refits   Simulate next year's deaths 200 times, refit on each, and value a man of 70 again.
history  Value a book of men aged 65 to 85 at each year end as it was known then, and again a year later.
seeds    How much the 99.5% margins move between seeds, beside the error that `appraise` states.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness

MODELS = {
    "default": sm.recommended(),
    "SmoothAPC": sm.SmoothAPC(),
    "LC": sm.LC(chains=2, draws=300, min_ess=40),
}
AGES, YEARS, HORIZON, INTEREST = slice(60, 94), 25, 36, 0.03
MAN = pd.DataFrame({"sex": "M", "age": [70], "pension": 1.0})
BOOK = pd.DataFrame({"sex": "M", "age": range(65, 86), "pension": np.linspace(3, 1, 21)})
REFITS = 200
COUNTRIES = ("FRATNP", "GBRTENW", "ITA", "JPN", "SWE", "USA")
#: SmoothAPC's constants were learned from the years up to 1998.
YEAR_ENDS = range(1998, 2014)


def known_at(data: sm.MortalityData, year: int) -> sm.MortalityData:
    return data.sel(age=AGES, year=slice(year - YEARS + 1, year))


def value_a_year_on(book: pd.DataFrame, forecast: sm.Forecast) -> float:
    """Last year's value of a book, now that last year's deaths are the end of the forecast's data."""
    surviving = np.exp(-forecast.fit.data.rates.isel(year=-1).sel(age=book["age"].to_numpy()).values)
    older = book.assign(age=book["age"] + 1, pension=book["pension"] * surviving)
    return book["pension"].sum() + sm.value(older, forecast, interest=INTEREST).mean().item() / (1 + INTEREST)


def refitted(forecast: sm.Forecast, draw: int) -> float:
    data, rates = forecast.fit.data, forecast.rates[draw, :, 0]
    deaths, exposure, year = data.deaths.to_pandas(), data.exposure.to_pandas(), int(rates["year"])
    exposure[year] = exposure[year - 1]
    deaths[year] = np.random.default_rng(draw).poisson(rates.values * exposure[year])
    fit = forecast.fit.model.fit(sm.MortalityData(deaths, exposure, sex=data.sex), seed=1)
    return value_a_year_on(MAN, fit.forecast(HORIZON, draws=400))


def refits(folder: Path, name: str) -> dict[str, float]:
    fit = MODELS[name].fit(known_at(harness.population(folder, "ITA"), 2014), seed=1)
    forecast = fit.forecast(HORIZON, draws=4000)
    real = [
        harness.kept(f"one-year/refit-{name}-{draw}", partial(refitted, forecast, draw))
        for draw in range(REFITS)
    ]
    appraisal = sm.appraise(MAN, forecast, interest=INTEREST)
    real, ours = (100 * (np.array(x) / appraisal.best_estimate - 1) for x in (real, appraisal.one_year))
    return {
        "sd of the refits, %": real.std(ddof=1),
        "sd of appraise, %": ours.std(),
        "the same on the refits' draws": ours[:REFITS].std(ddof=1),
        "correlation": np.corrcoef(real, ours[:REFITS])[0, 1],
        "99.5% margin, %": 100 * (appraisal.summary["one_year_995"] / appraisal.best_estimate - 1),
    }


def year_end(data: sm.MortalityData, name: str, year: int) -> dict[str, float]:
    forecast = MODELS[name].fit(known_at(data, year), seed=1).forecast(HORIZON, draws=2000)
    appraisal = sm.appraise(BOOK, forecast, interest=INTEREST)
    return {
        "value": appraisal.best_estimate,
        "sd": appraisal.one_year.std().item(),
        "one_year_995": appraisal.summary["one_year_995"],
        "last year's": value_a_year_on(BOOK, forecast),
    }


def history(folder: Path, name: str) -> dict[str, float]:
    tables = []
    for country in COUNTRIES:
        compute = partial(year_end, harness.population(folder, country), name)
        table = pd.DataFrame(
            harness.kept(f"one-year/{country}-{name}-{year}", partial(compute, year)) for year in YEAR_ENDS
        )
        tables.append(table.assign(revised=table["last year's"].shift(-1)).dropna())
    table = pd.concat(tables)
    revision = table["revised"] / table["value"] - 1
    return {
        "revisions": len(table),
        "predicted sd, %": 100 * np.sqrt(((table["sd"] / table["value"]) ** 2).mean()),
        "real root mean square, %": 100 * np.sqrt((revision**2).mean()),
        "mean, %": 100 * revision.mean(),
        "largest rise, %": 100 * revision.max(),
        "mean 99.5% margin, %": 100 * (table["one_year_995"] / table["value"] - 1).mean(),
        "above the 99.5% value": (table["revised"] > table["one_year_995"]).sum(),
    }


def seeds(folder: Path, name: str) -> dict[str, float]:
    fit = MODELS[name].fit(known_at(harness.population(folder, "ITA"), 2014), seed=1)
    margins, errors, draws = [], [], []
    for seed in range(20):
        appraisal = sm.appraise(BOOK, fit, interest=INTEREST, seed=seed, luck=False)
        margins.append(appraisal.summary[["run_off_995", "one_year_995"]] - appraisal.best_estimate)
        errors.append({name: appraisal.summary[f"mc_error_{name}"] for name in margins[0].index})
        draws.append(appraisal.summary["one_year_draws"])
    margins, errors = pd.DataFrame(margins), pd.DataFrame(errors)
    return {
        **(100 * margins.std() / margins.mean()).add_suffix(": sd over seeds, % of the margin"),
        **(100 * errors.mean() / margins.mean()).add_suffix(": stated error, % of the margin"),
        "mean draws for the one-year value": np.mean(draws),
    }


def main() -> None:
    studies = {study.__name__: study for study in (refits, history, seeds)}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    for study in args.only:
        harness.show(study, pd.DataFrame({name: studies[study](args.hmd, name) for name in args.models}))


if __name__ == "__main__":
    main()
