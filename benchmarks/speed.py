"""The time and memory of every command and of the public calls, on small and large inputs.

Commands are timed on the clock, from starting Python to its end. Calls are timed in a process of their own,
without its imports and its setting up. Memory is the peak of the sum over all of a job's processes. With
``--release``, a checkout of an earlier release does each job too, in turn with this one. Use a quiet machine.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import ROOT, files, parser, show

VALUE = "--interest 2% --out book"
#: Later jobs use the files that earlier ones wrote. DATA stands for the country's two files.
COMMANDS = {
    "help": "--help",
    "inspect": "inspect DATA --sex male",
    "inspect a workbook": "inspect WORKBOOK --sex male",
    "forecast RandomWalk": "forecast DATA --sex male --models randomwalk",
    "forecast one sex": "forecast DATA --sex male --out one",
    "forecast both sexes, 40 years": "forecast DATA --sex both --horizon 40 --out both",
    "forecast 101 ages by 60 years": "forecast DATA --sex male --ages 0-100 --years 1957-2016",
    "forecast published": "forecast DATA --sex male --models lc,rh,apc,cbd,m6,statespace,vaelc",
    "forecast a rated scheme": "forecast lives.csv --sex both --rate-by pension NATION --out scheme",
    "report": "report one/fit.nc --out again.html",
    "improvements": "improvements --fit one/fit.nc --out scale.csv",
    "value 2 members": f"value two.csv --fit both/fit.nc {VALUE}",
    "value 20,000 couples, monthly": f"value 20000.csv --fit both/fit.nc --frequency 12 {VALUE}",
    "value 200,000 couples, monthly": f"value 200000.csv --fit both/fit.nc --frequency 12 {VALUE}",
    "value 8,500 rated couples, luck": f"value 8500.csv --fit scheme/fit.nc --frequency 12 --luck {VALUE}",
    "backtest 4 origins": "backtest DATA --sex male --models smoothapc,lc,apc --origins 1990,1995,2000,2005",
    "backtest 40 origins": "backtest DATA --sex male --models smoothapc --origins 1971-2010",
}
SMALL, FIT = "d = data.sel(age=slice(50, 90), year=slice(1987, 2016))", "fit = sm.load('one/fit.nc')"
LONG = f"{FIT}; f = fit.forecast(50)"
#: What is set up, and the call that is timed.
CALLS = {
    "read": ("", "sm.read(*files, sex='male')"),
    "read_panel": ("", "sm.read_panel(files[0].parent)"),
    "tabulate 20,000 lives": ("", "sm.tabulate('lives.csv', sex='male', rate_by='pension')"),
    "tabulate 200,000 lives": ("", "sm.tabulate('more.csv', sex='male', rate_by='pension')"),
    **{
        f"SmoothAPC, {years} years": (
            f"d = data.sel(age=slice(30, 100), year=data.years[-{years}:].tolist())",
            "sm.SmoothAPC().fit(d, seed=1)",
        )
        for years in (27, 120, 269)
    },
    **{
        name: (SMALL, f"sm.{name}().fit(d, seed=1)")
        for name in ("recommended", "LC", "RH", "StateSpace", "VAELC")
    },
    "load": ("", "sm.load('one/fit.nc')"),
    "save": (FIT, "fit.save('copy.nc')"),
    "forecast 10 years": (FIT, "fit.forecast(10)"),
    "forecast 100 years": (FIT, "fit.forecast(100)"),
    "life_table": (LONG, "sm.life_table(f)"),
    "annuity": (LONG, "sm.annuity(f, 65, basis='cohort')"),
    "write_report": (LONG, "sm.write_report(f, 'again.html')"),
}
SCRIPT = """
import pathlib, sys, time, warnings
import stackmort as sm
warnings.simplefilter("ignore")
files = [pathlib.Path(name) for name in sys.argv[1:]]
data = sm.read(*files, sex="male")
{}
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""


def write_people(folder: Path) -> None:
    """Invented lives and members."""
    rng, first, last = np.random.default_rng(0), pd.Timestamp("2005-01-01"), pd.Timestamp("2014-12-31")
    for name, count in {"lives": 20_000, "more": 200_000}.items():
        age = rng.uniform(60, 88, count)
        lifetime = np.log1p(rng.exponential(size=count) * 0.1 / (0.008 * np.exp(0.1 * (age - 65)))) / 0.1
        death = first + pd.to_timedelta(np.ceil(365.25 * lifetime), "D")
        columns = {
            "sex": rng.choice(["M", "F"], count),
            "date of birth": first - pd.to_timedelta(np.round(365.25 * age), "D"),
            "date of entry": first,
            "date of death": death.where(death <= last),
            "pension": rng.lognormal(9, 0.8, count).round(),
        }
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    (folder / "two.csv").write_text("sex,age,pension\nmale,66,12000\nfemale,71.5,8000\n")
    for count in (8_500, 20_000, 200_000):
        age = rng.uniform(62, 92, count)
        columns = {
            "sex": rng.choice(["M", "F"], count),
            "age": age.round(3),
            "pension": rng.lognormal(9, 0.8, count).round(2),
            "spouse age": (age + rng.normal(0, 2, count).clip(-2, 6)).round(3),
            "spouse share": 0.5,
        }
        pd.DataFrame(columns).to_csv(folder / f"{count}.csv", index=False)


def timed(arguments: list[str], checkout: Path, folder: Path) -> dict[str, float]:
    """Run Python with the package of a checkout, in a folder."""
    peak, started = 0, time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        process = psutil.Popen(
            [sys.executable, *arguments], cwd=folder, env=environment, stdout=output, stderr=subprocess.STDOUT
        )
        family, looks = [process], 0
        while process.poll() is None:
            with suppress(psutil.Error):
                if (looks := looks + 1) % 20 == 0:  # Finding children is slow enough to disturb the timing.
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.025)
        seconds = time.perf_counter() - started
        output.seek(0)
        if process.returncode:
            raise SystemExit(f"{shlex.join(arguments)} failed:\n{output.read()}")
        return {
            "seconds": float(output.readlines()[-1]) if arguments[0] == "-c" else seconds,
            "GB": peak / 1e9,
        }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "jobs", nargs="*", default=[""], help="the starts of the names of the jobs to time"
    )
    arguments.add_argument("--country", default="SWE")
    arguments.add_argument("--workbook", type=Path, help="a large workbook of deaths and exposures")
    arguments.add_argument("--release", type=Path, metavar="FOLDER", help="a checkout to compare with")
    arguments.add_argument("--repeats", type=int, default=1, help="runs of each job, whose median is given")
    arguments.add_argument(
        "--work", type=Path, default=ROOT / "benchmarks/output/speed", help="for the jobs' files"
    )
    args = arguments.parse_args()
    paths = [str(path.resolve()) for path in files(args.hmd, [args.country])[args.country]]
    words = {
        "DATA": paths,
        "NATION": [f"--relative-to={path}" for path in paths],
        "WORKBOOK": [str(args.workbook and args.workbook.resolve())],
    }
    jobs = {
        name: ["-m", "stackmort", *(part for word in line.split() for part in words.get(word, [word]))]
        for name, line in COMMANDS.items()
        if args.workbook or "WORKBOOK" not in line
    } | {f"Python: {name}": ["-c", SCRIPT.format(*call), *paths] for name, call in CALLS.items()}
    checkouts = {"now": ROOT} | ({"release": args.release.resolve()} if args.release else {})
    for name in checkouts:
        (args.work / name).mkdir(parents=True, exist_ok=True)
        write_people(args.work / name)
    rows = {}
    for job in (job for job in jobs if job.startswith(tuple(args.jobs))):
        runs = []
        for name in list(checkouts) * args.repeats:
            with tempfile.TemporaryDirectory() as cache:
                more = ["--cache", cache] * job.startswith("backtest")
                runs.append({"of": name, **timed(jobs[job] + more, checkouts[name], args.work / name)})
        rows[job] = pd.DataFrame(runs).groupby("of").median().stack()
        print(job, *rows[job].round(2), file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T
    if args.release:
        table["share", ""] = table["now", "seconds"] / table["release", "seconds"]
    show(f"{args.country}, on {psutil.cpu_count()} cores", table, 2)


if __name__ == "__main__":
    main()
