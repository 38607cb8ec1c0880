"""Fits saved by earlier releases, each with what it forecast then.

``python -m tests.compatibility.saved`` writes those that the current format lacks. None is ever rewritten.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import stackmort as sm
from stackmort.core.storage import FORMAT_VERSION

FOLDER = Path(__file__).with_name("fits")


def danish(sex):
    return sm.load_example("denmark", sex=sex).sel(age=slice(70, 74), year=slice(1995, 2012))


def danish_panel():
    return sm.Panel({("DNK", sex): danish(sex) for sex in ("female", "male")})


def description(fit):
    """What a fit holds and forecasts. Only `quartiles` and `gap` depend on the stream of random numbers."""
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
        "fitted": fit.fitted_rates.values[:, -1].tolist(),
        "log_density": forecast.log_density(danish("female")).values.ravel().tolist(),
        "quartiles": np.quantile(forecast.rates.values[..., -1], [0.25, 0.5, 0.75], axis=0).ravel().tolist(),
    }


def best_mean(lpd):
    return np.exp(lpd.mean())


def models():
    """A model for each kind of fit that the current format added, or whose content changed."""
    short, smooth = {"chains": 1, "draws": 10}, sm.SmoothAPC(draws=8)
    anchored = sm.Ensemble(
        [sm.SmoothAPC(draws=8, long_term_improvement=0.015), sm.RandomWalk()],
        weighting="steady",
        validation=sm.LeaveFutureOut(years=4, origins=2, shorten=True, quick=True),
        exclude_shocks=True,
        ages=(71, 73),
        anchor="SmoothAPC",
    )
    return {
        "anchored-panel": anchored,
        "smoothapc-shock": smooth,
        "half-life-shock": sm.SmoothAPC(draws=8, shock_half_life=2.0),
        "own-rule": sm.Ensemble([sm.RandomWalk(), sm.LeeCarterSVD()], weighting=best_mean),
        "relative-panel": sm.Relative(reference=danish_panel().sel(year=slice(None, 2009)), model=smooth),
        "m7": sm.M7(**short),
        "statespace-svi": sm.StateSpace(factors=1, inference="svi", max_steps=4),
        "vaelc": sm.VAELC(),
        "vaelc-paper": sm.VAELC.paper(epochs=50),
        "deeplc-paper-panel": sm.DeepLC.paper(epochs=1),
    }


def data_for(name):
    data = (danish_panel() if name.endswith("-panel") else danish("female")).sel(year=slice(None, 2009))
    if name.endswith("-shock"):
        return sm.MortalityData(
            data.deaths * np.where(data.years == 2009, 1.4, 1), data.exposure, sex=data.sex
        )
    return data


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.ConvergenceWarning)  # the chains are cut short to keep the files small
    for name, model in models().items():
        if not (path := FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.nc").exists():
            fit = model.fit(data_for(name), seed=1)
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(description(fit)) + "\n")
