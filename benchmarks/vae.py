"""Miyata and Matsuyama's experiments: both sexes, ages 0-99, 1961-2000 to fit and 2001-2018 to score.

python -m benchmarks.vae countries     VAELC() against Lee-Carter, with the coverage of its intervals
python -m benchmarks.vae paper         VAELC.paper(), and for Japan the paper's 50-1-3
python -m benchmarks.vae starts        the starting values of VAELC.paper(), on Japan's years 1996-2000
python -m benchmarks.vae selection     Japan and the USA, with the settings chosen on 1996-2000
python -m benchmarks.vae long          fifty years on from 2018, for Japan and the USA
python -m benchmarks.vae defaults      the defaults against other settings, on years up to 2000 only
"""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import gmean

from benchmarks import harness
from stackmort import life_expectancy
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning
from stackmort.evaluation.scores import score
from stackmort.models.baselines import LeeCarterSVD
from stackmort.models.vae import VAELC, VAESelection
from stackmort.models.vae.selection import squared_error

ours = partial(VAELC, exclude_shocks=False)
COUNTRIES = ("JPN", "USA", "FRATNP", "GBR_NP", "SWE", "BEL")
Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """Where the data are read and the results kept. `chosen` replaces an experiment's own countries."""

    hmd: Path
    chosen: tuple[str, ...] = ()
    seeds: int = 3

    def data(self, country: str, first: int = 1961, last: int = 2018) -> MortalityData:
        return harness.population(self.hmd, country, "total").sel(age=slice(0, 99), year=slice(first, last))

    def kept(self, work: Callable[..., Row], model: MortalityModel, data: MortalityData, *more: int) -> Row:
        """The result of ``work(model, data, *more)``, computed only once."""
        key = f"{vars(model)}{more}".encode() + data.deaths.values.tobytes() + data.exposure.values.tobytes()
        name = f"vae/{work.__name__}-{model.name}-{hashlib.sha256(key).hexdigest()[:12]}"
        return harness.kept(name, lambda: work(model, data, *more))

    def lee_carter(self, data: MortalityData, origin: int = 2000) -> float:
        return self.kept(single, LeeCarterSVD(exclude_shocks=False), data, origin, 1)["mse"]

    def over_seeds(self, model: MortalityModel, data: MortalityData) -> Row:
        fits = pd.DataFrame([self.kept(single, model, data, 2000, seed + 1) for seed in range(self.seeds)])
        return {
            "median": fits["mse"].median(),
            "least": fits["mse"].min(),
            "most": fits["mse"].max(),
            "cover80": fits["cover80"].mean(),
            "cover95": fits["cover95"].mean(),
            "least_cover95": fits["cover95"].min(),
            "converged": f"{fits['ok'].sum()}/{len(fits)}",
            "median_s": fits["seconds"].median(),
        }


def single(model: MortalityModel, data: MortalityData, origin: int, seed: int) -> Row:
    began = time.process_time()
    fit = model.fit(data.sel(year=slice(None, origin)), seed=seed)
    seconds = time.process_time() - began
    return {
        "mse": squared_error(fit, data),
        **score(fit.forecast(int(data.years[-1]) - origin, draws=300), data)[["cover80", "cover95"]],
        "seconds": seconds,
        "ok": fit.diagnostics.ok,
        **fit.diagnostics.figures,
    }


def outlook(model: MortalityModel, data: MortalityData) -> Row:
    forecast = model.fit(data, seed=1).forecast(50, draws=2000)
    log_rates = xr.ufuncs.log(forecast.rates).median("draw")
    fall = -100 * log_rates.sel(age=slice(60, 89)).diff("year").mean("age").values
    last = log_rates.isel(year=-1)
    low, middle, high = life_expectancy(forecast, age=65).isel(year=-1).quantile([0.025, 0.5, 0.975]).values
    return {
        "fall_2020_%": fall[:3].mean(),
        "fall_2068_%": fall[-3:].mean(),
        "roughness": float(np.sqrt((last.sel(age=slice(20, 99)).diff("age", n=2) ** 2).mean())),
        "e65": middle,
        "e65_low": low,
        "e65_high": high,
    }


def countries(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES:
        data = study.data(country)
        head = {"country": country, "last_year": data.years[-1], "lee_carter": study.lee_carter(data)}
        yield head | study.over_seeds(ours(), data)


def paper(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES:
        data, narrow = study.data(country), VAELC.paper(decoder_width=3, epochs=25_000)
        for model in [VAELC.paper(), narrow] if country == "JPN" else [VAELC.paper()]:
            head = {"country": country, "lee_carter": study.lee_carter(data), "model": describe(model)}
            yield head | study.over_seeds(model, data)


def started(model: VAELC, data: MortalityData, origin: int, first: int, second: int, seed: int) -> Row:
    """The error on 1996-2000, with the decoder's layers started at these percentages of the usual size."""
    with patch("stackmort.models.vae.paper.DECODER_START", (first / 100, second / 100)):
        fit = model.fit(data.sel(year=slice(None, origin)), seed=seed)
    scored = data.exclude_years(range(origin + 1, 1996)) if origin < 1995 else data
    return {"mse": squared_error(fit, scored)}


def starts(study: Study) -> Iterator[Row]:
    """From 1995, as in the paper, and from 1985, which shows how a start extrapolates."""
    # The loss is a sum over years, so 25 years need a higher rate to be trained as far as 40 are.
    models = {1995: VAELC.paper(), 1985: VAELC.paper(learning_rate=8e-6)}
    candidates = ((100, 100), (30, 100), (10, 100), (3, 100), (10, 300), (10, 60), (10, 30))
    for country, start in product(study.chosen or COUNTRIES[:1], candidates):
        data, seeds = study.data(country, last=2000), range(1, study.seeds + 1)
        yield {"country": country, "start_%": start} | {
            f"from_{origin}": np.median(
                [study.kept(started, model, data, origin, *start, seed)["mse"] for seed in seeds]
            )
            for origin, model in models.items()
        }


def selection(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES[:2]:
        data = study.data(country)
        result = study.kept(single, ours(selection=VAESelection()), data, 2000, 1)
        chosen = ours(
            encoder_width=int(result["encoder_width"]),
            decoder_width=int(result["decoder_width"]),
            flexibility=result["flexibility"],
        )
        head = {"country": country, "lee_carter": study.lee_carter(data), "chosen": describe(chosen)}
        yield head | study.over_seeds(chosen, data) | {"seconds": result["seconds"]}


def long(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES[:2]:
        data = study.data(country)
        for model in (LeeCarterSVD(exclude_shocks=False), ours(), VAELC.paper()):
            yield {"country": country, "model": describe(model), **study.kept(outlook, model, data)}


def defaults(study: Study) -> Iterator[Row]:
    periods = [("JPN", 1961, origin) for origin in (1982, 1990, 1995)]
    periods += [(country, *years) for country in COUNTRIES[1:] for years in ((1950, 1982), (1951, 1990))]
    cases = [(study.data(country, first, 2000), origin) for country, first, origin in periods]
    models = [ours(flexibility=flexibility) for flexibility in (0.25, 0.5, 1.0, 2.0)]
    for model in [
        *models,
        ours(encoder_width=30, decoder_width=30),
        ours(encoder_width=50, decoder_width=3),
    ]:
        ratios = np.array(
            [study.kept(single, model, *case, 1)["mse"] / study.lee_carter(*case) for case in cases]
        )
        yield {
            "model": describe(model),
            "mse_ratio": gmean(ratios),
            "japan": gmean(ratios[[country == "JPN" for country, *_ in periods]]),
            "worst": ratios.max(),
            "won": f"{(ratios < 1).sum()}/{ratios.size}",
        }


def describe(model: MortalityModel) -> str:
    if not isinstance(model, VAELC):
        return model.name
    return f"{model.encoder_width}-1-{model.decoder_width}, " + (
        f"flexibility {model.flexibility:g}" if model.training == "lbfgs" else "tanh only"
    )


def main() -> None:
    experiments = {run.__name__: run for run in (countries, paper, starts, selection, long, defaults)}
    parser = harness.parser(__doc__)
    parser.add_argument("experiment", nargs="?", default="countries", choices=list(experiments))
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument(
        "--countries", nargs="+", default=(), help="HMD codes, for any experiment but defaults"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", StackmortWarning)  # the tables count the fits that did not converge
    study = Study(options.hmd, tuple(options.countries), options.seeds)
    table = pd.DataFrame(experiments[options.experiment](study))
    print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
