"""How a backtest scales: one worker against two and against Dask, a rerun, and ten times the cases.

The study is the five classical models and their stack on four cases of 41 ages and 30 years, which is 40
fits. Times include starting up and the report. Run it on an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import pandas as pd
from distributed import LocalCluster

from benchmarks.harness import files, parser, show

NO_TRIMMING = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}


def two_dask_workers() -> LocalCluster:
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def study(folder: Path, out: Path, options: str) -> dict[str, float]:
    command = [sys.executable, "-m", "stackmort", "backtest", folder, "--out", out, *options.split()]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"stackmort backtest {options} failed")
    fits = list((out / "cache").rglob("*.nc"))
    return {
        "seconds": time.perf_counter() - started,
        "peak_megabytes": usage.ru_maxrss / 2**10,
        "fits": len(fits),
        "cache_megabytes": sum(path.stat().st_size for path in fits) / 2**20,
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["speed", "memory"], help="speed, memory")
    args = arguments.parse_args()
    folder = args.hmd
    files(folder, ["CZE", "USA"])
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        if "speed" in args.parts:
            stack = "--countries CZE,USA --origins 2008"
            rows = {f"{n} workers": study(folder, work / f"{n}", f"{stack} --workers {n}") for n in (1, 2)}
            rows["rerun"] = study(folder, work / "2", stack)
            # Dask leaves its defaults in this process's environment, so they must come last.
            for name, settings in {"Dask, no trimming": NO_TRIMMING, "Dask": {}}.items():
                with dask.config.set(settings), two_dask_workers() as cluster:
                    options = f"{stack} --cluster {cluster.scheduler_address}"
                    rows[name] = study(folder, work / name, options)
            show("The five models and their stack, four cases", pd.DataFrame(rows).T, 1)
            speedup = rows["1 workers"]["seconds"] / rows["2 workers"]["seconds"]
            print(f"Two workers are {speedup:.2f} times as fast as one.")
            tables = {(work / name / "scores.csv").read_bytes() for name in ("1", "2", "Dask")}
            print(f"The three tables are {'identical' if len(tables) == 1 else 'DIFFERENT'}.\n")
        if "memory" in args.parts:
            one = "--countries CZE,USA --models lc --workers 1 --origins"
            sizes = {"4 cases": "2008", "40 cases": "1999-2008"}
            rows = {name: study(folder, work / name, f"{one} {origins}") for name, origins in sizes.items()}
            show("LC in one process", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    main()
