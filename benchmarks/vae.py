"""Miyata and Matsuyama's experiments: both sexes, ages 0-99, 1961-2000 to fit and 2001-2018 to score.

    python -m benchmarks.vae countries     VAELC() against Lee-Carter in six countries, ten seeds each
    python -m benchmarks.vae selection     Japan and the USA, with the settings chosen on 1996-2000
    python -m benchmarks.vae widths        the sweep over widths, for Japan and the USA
    python -m benchmarks.vae long          fifty years on from 2018, for Japan and the USA
    python -m benchmarks.vae defaults      the defaults against other settings, on years up to 2000 only

Each result is kept under benchmarks/output/, so a run that was stopped goes on where it was.
Delete that folder after changing a model.
"""

import argparse
import hashlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import gmean

from benchmarks import harness
from stackmort.actuarial import life_expectancy
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortError
from stackmort.evaluation.scores import score
from stackmort.models.baselines import LeeCarterSVD
from stackmort.models.vae import VAELC, VAESelection
from stackmort.models.vae.selection import fit_seeds, squared_error

COUNTRIES = ("JPN", "USA", "FRATNP", "GBR_NP", "SWE", "BEL")
SEEDS = list(range(1, 11))
WIDTHS = ((10, 10), (20, 20), (30, 30), (40, 40), (50, 50), (50, 3))
TANH_ONLY = VAELC(encoder_width=50, decoder_width=3, linear_path=False)
Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """Where the data are read and the results kept. `chosen` replaces an experiment's own countries."""

    hmd: Path
    chosen: tuple[str, ...] = ()

    def data(self, country: str, first: int = 1961, last: int = 2018) -> MortalityData:
        return harness.population(self.hmd, country, "total").sel(
            age=slice(0, 99), year=list(range(first, last + 1))
        )

    def kept(self, work: Callable[..., Row], model: MortalityModel, data: MortalityData, *more: int) -> Row:
        """The result of ``work(model, data, *more)``, computed only once."""
        key = f"{vars(model)}{more}".encode() + data.deaths.values.tobytes() + data.exposure.values.tobytes()
        name = f"vae/{work.__name__}-{model.name}-{hashlib.sha256(key).hexdigest()[:12]}"
        return harness.kept(name, lambda: work(model, data, *more))

    def lee_carter(self, data: MortalityData, origin: int = 2000) -> float:
        return self.kept(single, LeeCarterSVD(), data, origin, 1)["mse"]


def single(model: MortalityModel, data: MortalityData, origin: int, seed: int) -> Row:
    began = time.process_time()
    fit = model.fit(data.sel(year=slice(None, origin)), seed=seed)
    seconds = time.process_time() - began
    return {
        "mse": squared_error(fit, data),
        "cover95": score(fit.forecast(int(data.years[-1]) - origin, draws=500), data)["cover95"],
        "seconds": seconds,
        "ok": fit.diagnostics.ok,
        **fit.diagnostics.figures,
    }


def batch(model: VAELC, data: MortalityData) -> Row:
    fits = fit_seeds(model, data.sel(year=slice(None, 2000)), SEEDS)
    errors = [squared_error(fit, data) for fit in fits]
    converged = sum(fit.diagnostics.ok for fit in fits)
    return {"median": np.median(errors), "least": min(errors), "most": max(errors), "converged": converged}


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
        fits = pd.DataFrame([study.kept(single, VAELC(), data, 2000, seed) for seed in SEEDS])
        yield {
            "country": country,
            "lee_carter": study.lee_carter(data),
            "median": fits["mse"].median(),
            "least": fits["mse"].min(),
            "most": fits["mse"].max(),
            "cover95": fits["cover95"].median(),
            "converged": fits["ok"].sum(),
            "tanh_only": study.kept(batch, TANH_ONLY, data)["median"],
            "median_s": fits["seconds"].median(),
            "slowest_s": fits["seconds"].max(),
        }


def selection(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES[:2]:
        data = study.data(country)
        found = study.kept(single, VAELC(selection=VAESelection()), data, 2000, 1)
        chosen = VAELC(
            encoder_width=int(found["encoder_width"]),
            decoder_width=int(found["decoder_width"]),
            flexibility=found["flexibility"],
        )
        head = {"country": country, "lee_carter": study.lee_carter(data), "chosen": describe(chosen)}
        yield head | study.kept(batch, chosen, data) | {"seconds": found["seconds"]}


def widths(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES[:2]:
        data = study.data(country)
        for encoder, decoder in WIDTHS:
            model = VAELC(encoder_width=encoder, decoder_width=decoder)
            yield {"country": country, "model": describe(model), **study.kept(batch, model, data)}


def long(study: Study) -> Iterator[Row]:
    for country in study.chosen or COUNTRIES[:2]:
        data = study.data(country)
        for model in (LeeCarterSVD(), VAELC(), VAELC(encoder_width=50, decoder_width=3), TANH_ONLY):
            yield {"country": country, "model": describe(model), **study.kept(outlook, model, data)}


def defaults(study: Study) -> Iterator[Row]:
    periods = [("JPN", 1961, origin) for origin in (1982, 1990, 1995)]
    periods += [(country, *years) for country in COUNTRIES[1:] for years in ((1950, 1982), (1951, 1990))]
    cases = [(study.data(country, first, 2000), origin) for country, first, origin in periods]
    models = [VAELC(flexibility=flexibility) for flexibility in (0.25, 0.5, 1.0, 2.0)]
    for model in [
        *models,
        VAELC(encoder_width=30, decoder_width=30),
        VAELC(encoder_width=50, decoder_width=3),
        TANH_ONLY,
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
        f"flexibility {model.flexibility:g}" if model.linear_path else "tanh only"
    )


def main() -> None:
    experiments = {each.__name__: each for each in (countries, selection, widths, long, defaults)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiment", nargs="?", default="countries", choices=list(experiments))
    parser.add_argument(
        "--hmd", type=Path, default=harness.ROOT.parent / "shared/data/hmd", help="the folder of HMD files"
    )
    parser.add_argument(
        "--countries", nargs="+", default=(), help="HMD codes, for any experiment but defaults"
    )
    options = parser.parse_args()
    try:
        table = pd.DataFrame(experiments[options.experiment](Study(options.hmd, tuple(options.countries))))
    except StackmortError as error:
        parser.error(str(error))
    print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
