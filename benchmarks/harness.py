"""What the benchmark commands share: where the data are, and results kept so that a run can resume."""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import stackmort as sm
from stackmort.files import atomic_path

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "benchmarks" / "output"
AGES = slice(50, 90)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--shared",
        type=Path,
        default=ROOT.parent / "shared",
        help="the folder that holds data/ and reference/",
    )
    return result


def population(folder: Path, country: str, sex: str = "male") -> sm.MortalityData:
    return sm.read(folder / f"{country}.Deaths_1x1.txt", folder / f"{country}.Exposures_1x1.txt", sex=sex)


def classical() -> list[sm.MortalityModel]:
    return [sm.LC(), sm.RH(), sm.APC(), sm.CBD(), sm.M6()]


def kept(name: str, compute: Callable[[], Any]) -> Any:
    """The JSON result of `compute`, from ``benchmarks/output`` if it is there. Delete it to measure again."""
    path = OUTPUT / f"{name}.json"
    if not path.exists():
        result = compute()
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(result))
    return json.loads(path.read_text())


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 3) -> None:
    print(f"{title}\n{table.round(digits).to_string()}\n", flush=True)


def reference_factor(shared: Path) -> float:
    """What turns this machine's seconds into those of the machine that timed the peers."""
    # Noise can only slow the probe, which would flatter us, so the fastest of three counts.
    command = [sys.executable, shared / "reference/machine-speed"]
    measured = min(float(subprocess.check_output(command)) for _ in range(3))
    print(f"machine-speed is {measured}, so seconds are multiplied by {0.305 / measured:.2f}\n", flush=True)
    return 0.305 / measured
