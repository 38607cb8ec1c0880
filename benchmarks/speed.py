"""Effective draws per core-second against StanMoMo, and the time and memory of the main job.

Run it on a quiet machine. StanMoMo was timed on another, so the ratios to it are rough.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, classical, files, parser, population, show, stanmomo


def sampler_speed(hmd: Path) -> pd.DataFrame:
    """Three seeds of each model, timed from the data to the diagnostics. Only compiling is left out."""
    data = population(hmd, "FRATNP").sel(age=AGES, year=slice(1979, 2008))
    theirs = stanmomo("speed", index_col="model")
    rows = {}
    for model in classical():
        model.fit(data.sel(age=slice(50, 55), year=slice(2000, 2008)), seed=1)
        started = time.process_time()
        fits = [model.fit(data, seed=seed) for seed in (1, 2, 3)]
        rows[model.name] = {
            "core_seconds": (time.process_time() - started) / len(fits),
            "min_ess": np.mean([fit.diagnostics.figures["min_ess_bulk"] for fit in fits]),
        }
    table = pd.DataFrame(rows).T
    table["ess_per_second"] = table["min_ess"] / table["core_seconds"]
    table["stanmomo"] = theirs["min_ess"] / theirs["seconds"]
    return table.assign(ratio=table["ess_per_second"] / table["stanmomo"])


def command(hmd: Path, country: str, options: str) -> dict[str, float]:
    """Run ``stackmort forecast`` as a user would, report included."""
    with tempfile.TemporaryDirectory() as folder:
        paths = files(hmd, [country])[country]
        arguments = [sys.executable, "-m", "stackmort", "forecast", *paths, "--sex", "male", "--out", folder]
        started = time.perf_counter()
        process = subprocess.Popen(
            [*arguments, *options.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit(f"stackmort forecast {options} failed")
        fit = sm.load(Path(folder) / "fit.nc")
    figures = {name: fit.diagnostics.figures.get(name, np.nan) for name in ("max_rhat", "min_ess_bulk")}
    timing = {"seconds": seconds, "core_seconds": usage.ru_utime + usage.ru_stime}
    return {
        **timing,
        "gigabytes": usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20),
        **figures,
        "ok": fit.diagnostics.ok,
        "members": len(fit.members),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "parts", nargs="*", default=["sampler", "stack", "recommended"], help="sampler, stack, recommended"
    )
    args = arguments.parse_args()
    if "sampler" in args.parts:
        table = sampler_speed(args.hmd)
        show("French males 50-90, 1979-2008", table, 1)
        print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.0f}\n")
    usual = "--ages 50-90 --years 1979-2008"
    if "stack" in args.parts:
        options = f"{usual} --models lc,rh,apc,cbd,m6 --weighting stacking"
        rows = {
            country: command(args.hmd, country, options)
            for country in ("FRATNP", "GBR_NP", "USA", "JPN", "ISL")
        }
        show(f"stackmort forecast {options}", pd.DataFrame.from_dict(rows, orient="index"))
    if "recommended" in args.parts:
        rows = {
            options or "(defaults)": command(args.hmd, "FRATNP", options)
            for options in ("", usual, "--ages 0-100 --years 1949-2008")
        }
        show(
            "stackmort forecast, French males, the recommended ensemble",
            pd.DataFrame.from_dict(rows, orient="index"),
        )


if __name__ == "__main__":
    main()
