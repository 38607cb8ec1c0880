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
    """What a fit holds and forecasts. Only `quartiles` depends on NumPy's stream of random numbers."""
    if isinstance(fit, sm.PanelFit):
        return {**description(fit["DNK", "female"]), "populations": [list(key) for key in fit]}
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


def models():
    short = {"chains": 1, "draws": 10}
    return {
        "ensemble": sm.Ensemble(
            [sm.SmoothAPC(draws=8), sm.RandomWalk()],
            weighting="steady",
            validation=sm.LeaveFutureOut(years=4, origins=2, shorten=True),
            prior_weights={"SmoothAPC": 3, "RandomWalk": 1},
            exclude_shocks=True,
        ),
        "rh": sm.RH(**short),
        "m6": sm.M6(**short, family="poisson"),
        "smoothapc": sm.SmoothAPC(draws=8, long_term_improvement=0.015),
        "statespace": sm.StateSpace(factors=1),
        "vaelc": sm.VAELC(),
        "leecartersvd": sm.LeeCarterSVD(),
        "leecarterpoisson": sm.LeeCarterPoisson(),
        "deeplc": sm.DeepLC(networks=1, epochs=2, reference=danish_panel()),
        "cae": sm.CAE(reference=danish_panel()),
        "acf-panel": sm.ACF(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.ConvergenceWarning)  # the chains are cut short to keep the files small
    for name, model in models().items():
        if not (path := FOLDER / f"format-{FORMAT_VERSION}" / f"{name}.nc").exists():
            data = danish_panel() if name.endswith("-panel") else danish("female")
            fit = model.fit(data.sel(year=slice(None, 2009)), seed=1)
            fit.save(path)
            path.with_suffix(".json").write_text(json.dumps(description(fit)) + "\n")
