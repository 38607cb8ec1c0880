"""Time and memory to read an HMD country, and files ten times that size.

Run as ``python -m benchmarks.reading``. The files are made up, in HMD's layout and at France's size.
``--pairings`` instead counts how often one check notices one country's deaths over another's exposure.
"""

import tempfile
import time
import tracemalloc
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import harness
from stackmort import MortalityData, Panel, read
from stackmort.reading.counts.plausibility import GRAVELY_UNBALANCED, UNBALANCED, imbalance

YEARS = 204
AGES = [*map(str, range(110)), "110+"]


def write_country(folder: Path, years: int) -> list[Path]:
    """Write deaths and exposures for ages 0 to 110+."""
    rates = 0.0005 + 0.00004 * np.exp(0.09 * np.arange(len(AGES)))
    exposure = (
        400_000 * np.exp(-rates.cumsum()) * np.random.default_rng(1).uniform(0.9, 1.1, (years, len(AGES)))
    )
    paths = []
    for title, values in (("Deaths", exposure * rates), ("Exposure to risk", exposure)):
        lines = [f"Madeupland, {title} (period 1x1)", "", "  Year  Age  Female  Male  Total"]
        lines += [
            f"  {1816 + year}{age:>12}{value:21.2f}{value:16.2f}{2 * value:16.2f}"
            for year, row in enumerate(values)
            for age, value in zip(AGES, row, strict=True)
        ]
        paths.append(folder / f"{title}.txt")
        paths[-1].write_text("\n".join(lines))
    return paths


def measure(paths: list[Path]) -> tuple[float, float]:
    """The median CPU seconds of three reads, and the most megabytes that one holds."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(*paths, sex="male")
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(*paths, sex="male")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.median(seconds)), peak / 1e6


def verdict(deaths: MortalityData, exposure: MortalityData) -> str:
    """What the shrinking of old generations shows of two HMD files that have lost their titles."""
    cells = {"age": slice(75, 90), "year": np.intersect1d(deaths.years, exposure.years).tolist()}
    with np.errstate(all="ignore"):
        gap = imbalance(deaths.sel(**cells).deaths.values, exposure.sel(**cells).exposure.values)
    return "refused" if gap > GRAVELY_UNBALANCED else "warned" if gap > UNBALANCED else "passed"


def print_pairings(panel: Panel) -> None:
    """Count the verdicts on every right pairing, and on every wrong one of males."""
    males = [data for (_, sex), data in panel.items() if sex == "male"]
    print("right", dict(Counter(verdict(data, data) for data in panel.values())))
    print("wrong", dict(Counter(verdict(*pair) for pair in product(males, males) if pair[0] is not pair[1])))


def main() -> None:
    """Print a row for each size, or the pairings."""
    parser = harness.parser(__doc__)
    parser.add_argument("--pairings", action="store_true")
    if (args := parser.parse_args()).pairings:
        print_pairings(harness.many_populations(args.hmd))
        return
    print(f"{'rows a file':>12}{'MB on disk':>12}{'CPU seconds':>13}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for years in (YEARS, 10 * YEARS):
            paths = write_country(Path(folder), years)
            seconds, peak = measure(paths)
            size = sum(path.stat().st_size for path in paths) / 1e6
            print(f"{years * len(AGES):>12,}{size:>12.1f}{seconds:>13.2f}{peak:>9.0f}")


if __name__ == "__main__":
    main()
