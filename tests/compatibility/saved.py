"""Fits saved by earlier releases, each with what it forecast then.

``python -m tests.compatibility.saved`` writes those that the current format lacks. None is ever rewritten.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from stackmort.core.storage import FORMAT_VERSION

FOLDER = Path(__file__).with_name("fits")


def danish(sex):
    return sm.load_example("denmark", sex=sex).sel(age=slice(70, 74), year=slice(1995, 2012))


def danish_panel():
    return sm.Panel({("DNK", sex): danish(sex) for sex in ("female", "male")})


def description(fit):
    """What a fit holds and forecasts. `quartiles`, `gap` and `rated_value` depend on the random numbers."""
    if isinstance(fit, sm.PanelFit):
        with warnings.catch_warnings(action="ignore", category=sm.StackmortWarning):
            women, men = (np.log(one.rates.values[..., -1]) for one in fit.forecast(3, seed=1).values())
        joint = {
            "populations": [list(key) for key in fit],
            "gap": float(np.abs(women - men - (women - men).mean(axis=0)).mean()),
        }
        return {**description(fit["DNK", "female"]), **joint}
    forecast = fit.forecast(horizon=3, draws=4000, seed=1)
    return {
        "model": fit.model.name,
        "seed": fit.seed,
        "variables": sorted(fit.posterior.data_vars),
        "deaths": float(fit.data.deaths.sum()),
        "fitted": None if fit.fitted_rates is None else fit.fitted_rates.values[:, -1].tolist(),
        "log_density": forecast.log_density(danish("female")).values.ravel().tolist(),
        "quartiles": np.quantile(forecast.rates.values[..., -1], [0.25, 0.5, 0.75], axis=0).ravel().tolist(),
        "rated_value": rated_value(fit.forecast(30, draws=2000, seed=1)) if fit.data.groups else None,
    }


def rated_value(forecast):
    """The mean value of a small book, which depends on the groups that the fit holds."""
    book = pd.DataFrame({"sex": "F", "age": [71, 73], "pension": [900, 60_000]})
    with warnings.catch_warnings(action="ignore", category=sm.StackmortWarning):
        return sm.value(book, forecast).mean().item()


def rated_lives():
    rng = np.random.default_rng(0)
    pension, entry = rng.lognormal(9, 0.9, 4000).round(), pd.Timestamp("2005-01-01")
    death = entry + pd.to_timedelta(np.minimum(rng.exponential(150 * pension**0.4), 9000).round() + 1, "D")
    birth = entry - pd.to_timedelta(rng.integers(70 * 366, 88 * 365, pension.size), "D")
    lives = {
        "sex": "F",
        "date of birth": birth,
        "date of entry": entry,
        "date of death": death,
        "pension": pension,
    }
    return sm.tabulate(pd.DataFrame(lives), end="2009-12-31", rate_by="pension")


def fits():
    """A way to make each kind of fit that the current format added, or whose content changed."""
    women, panel = (data.sel(year=slice(None, 2009)) for data in (danish("female"), danish_panel()))
    smooth, baselines = sm.SmoothAPC(draws=8), [sm.RandomWalk(), sm.LeeCarterSVD()]
    validation = sm.LeaveFutureOut(years=2)
    nation = sm.load_example("denmark", sex="female").sel(age=slice(70, 95), year=slice(2000, 2009))

    def outside():
        walks = {
            year: sm.RandomWalk().fit(women.sel(year=slice(None, year)), seed=1) for year in (2007, 2009)
        }
        return sm.External({year: fit.forecast(3, draws=50).rates for year, fit in walks.items()})

    def table():
        return sm.project(
            pd.Series(0.02 * 1.1 ** np.arange(5), women.ages), 0.015, base_year=2005, first_year=2010
        )

    hierarchical = sm.Hierarchical(by=("horizon", "age"))
    return {
        "smoothapc-panel": lambda: smooth.fit(panel, seed=1),
        "anchored": lambda: sm.Ensemble(
            [smooth, *baselines], validation=validation, anchor="SmoothAPC", weighting="equal"
        ).fit(women, seed=1),
        "hierarchical-panel": lambda: sm.Ensemble(
            baselines, weighting=hierarchical, validation=validation
        ).fit(panel, seed=1),
        "external": lambda: outside().fit(women, seed=1),
        "stacked-external": lambda: sm.Ensemble([outside(), sm.LeeCarterSVD()], validation=validation).fit(
            women, seed=1
        ),
        "projected-table": lambda: table().fit,
        "rated-scheme": lambda: sm.Relative(nation, sm.LeeCarterSVD()).fit(rated_lives(), seed=1),
    }


if __name__ == "__main__":
    for name, make in fits().items():
        if not (path := FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.nc").exists():
            (fit := make()).save(path)
            path.with_suffix(".json").write_text(json.dumps(description(fit)) + "\n")
