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


def fits():
    """A way to make each kind of fit that the current format added, or whose content changed."""
    women, panel = (data.sel(year=slice(None, 2009)) for data in (danish("female"), danish_panel()))
    shocked = sm.MortalityData(women.deaths * np.where(women.years == 2009, 1.4, 1), women.exposure)
    short, walk = {"chains": 2, "draws": 100, "min_ess": 20}, sm.RandomWalk()
    regions = sm.Panel({("DNK", "female"): women, ("Other", "female"): shocked})

    def pyro():
        from tests.models.programs.walk import model

        return sm.PyroProgram(model, draws=200, horizon=5).fit(women, seed=1)

    steps = Path(__file__).parents[1] / "models" / "programs" / "steps.stan"
    return {
        "default-panel": lambda: sm.recommended().fit(panel, seed=1),
        "rates-alone": lambda: sm.SmoothAPC(draws=8).fit(sm.MortalityData.from_rates(women.rates), seed=1),
        "shocked": lambda: sm.Ensemble([walk, sm.LeeCarterSVD()], validation=sm.LeaveFutureOut(2)).fit(
            shocked, seed=1
        ),
        "gapc": lambda: sm.GAPC(period=("flat", lambda age: age - 72), index="ar1", **short).fit(
            women, seed=1
        ),
        "stan-program": lambda: sm.StanProgram(steps, **short).fit(women, seed=1),
        "pyro-program": pyro,
        "statespace": lambda: sm.StateSpace(factors=1).fit(women, seed=1),
        "regions": lambda: sm.Relative(model=walk).fit(regions, seed=1),
    }


if __name__ == "__main__":
    for name, make in fits().items():
        if not (path := FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.nc").exists():
            (fit := make()).save(path)
            path.with_suffix(".json").write_text(json.dumps(description(fit)) + "\n")
