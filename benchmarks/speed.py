"""The time and memory of whole commands, and effective draws per core-second against StanMoMo.

Run it on a quiet machine. The part ``commands`` takes under a minute. Memory is the peak of the sum over a
command's processes, in which shared libraries count once for each. StanMoMo was timed on another machine, so
the ratios to it are rough.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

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


def timed(*arguments: str | Path) -> dict[str, float]:
    """Run a command as a user would, from starting Python to its end."""
    peak, used, started = 0, {}, time.perf_counter()
    with tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(
            [sys.executable, "-m", "stackmort", *arguments], stdout=subprocess.DEVNULL, stderr=errors
        )
        family, looks = [process], 0
        while process.poll() is None:
            with suppress(psutil.Error):
                if (looks := looks + 1) % 20 == 0:  # Finding children is slow enough to disturb the timing.
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                used |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            time.sleep(0.025)
        seconds = time.perf_counter() - started
        if process.returncode:
            errors.seek(0)
            raise SystemExit(f"stackmort {arguments[0]} failed:\n{errors.read()}")
    return {"seconds": seconds, "core_seconds": sum(used.values()), "gigabytes": peak / 1e9}


def commands(hmd: Path, repeats: int) -> pd.DataFrame:
    """The jobs that users wait for, with the median of each figure over the repeats."""
    paths = files(hmd, ["SWE", "FRATNP"])
    sweden, france = (["forecast", *paths[country], "--sex"] for country in ("SWE", "FRATNP"))
    with tempfile.TemporaryDirectory() as folder:
        (book := Path(folder, "members.csv")).write_text("sex,age,pension\nmale,66,12000\nfemale,71.5,8000\n")
        jobs = {
            "forecast, one sex": [*sweden, "male"],
            "forecast, both sexes for 40 years": [*sweden, "both", "--horizon", "40"],
            "value on that fit": ["value", book, "--fit", Path(folder, "1", "fit.nc"), "--interest", "2%"],
            "forecast, 101 ages by 60 years": [*france, "male", "--ages", "0-100", "--years", "1949-2008"],
        }
        runs = {
            name: pd.DataFrame([timed(*job, "--out", Path(folder, str(place))) for _ in range(repeats)])
            for place, (name, job) in enumerate(jobs.items())
        }
    return pd.DataFrame({name: table.median() for name, table in runs.items()}).T


def stack(hmd: Path, country: str, options: str) -> dict[str, float]:
    """Time a forecast of a country's men, and give its worst diagnostics."""
    with tempfile.TemporaryDirectory() as folder:
        paths = files(hmd, [country])[country]
        timing = timed("forecast", *paths, "--sex", "male", "--out", folder, *options.split())
        fit = sm.load(Path(folder) / "fit.nc")
    figures = {name: fit.diagnostics.figures.get(name, np.nan) for name in ("max_rhat", "min_ess_bulk")}
    return {**timing, **figures, "ok": fit.diagnostics.ok, "members": len(fit.members)}


def main() -> None:
    arguments = parser(__doc__)
    parts = ["commands", "sampler", "stack"]
    arguments.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    arguments.add_argument("--repeats", type=int, default=1, help="runs of each command (default 1)")
    args = arguments.parse_args()
    if "commands" in args.parts:
        show("Whole commands, with the default model", commands(args.hmd, args.repeats), 2)
    if "sampler" in args.parts:
        table = sampler_speed(args.hmd)
        show("French males 50-90, 1979-2008", table, 1)
        print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.0f}\n")
    if "stack" in args.parts:
        options = "--ages 50-90 --years 1979-2008 --models lc,rh,apc,cbd,m6 --weighting stacking"
        rows = {
            country: stack(args.hmd, country, options)
            for country in ("FRATNP", "GBR_NP", "USA", "JPN", "ISL")
        }
        show(f"stackmort forecast {options}", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    main()
