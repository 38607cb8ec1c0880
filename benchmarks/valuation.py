"""The time and memory of valuing a large book, and our reader of tables beside pymort's.

Each valuation runs in a process of its own, reading included. The book is as hard as they come: fractional
ages, deferred and rising pensions, and spouses of either sex for two members in three. The forecast is
the default's, so `appraise` also values the book under each hypothesis and classical model.
"""

import resource
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files
from multiprocessing import get_context

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness

CASES = {
    "yearly": (100_000, 1, False),
    "monthly": (100_000, 12, False),
    "luck": (100_000, 12, True),
    "appraise": (100_000, 1, False),
    "appraise-monthly": (100_000, 12, False),
    "million": (1_000_000, 12, False),
}


def book(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    age, is_male = rng.uniform(53, 97, size).round(4), rng.random(size) < 0.5
    return pd.DataFrame(
        {
            "sex": np.where(is_male, "M", "F"),
            "age": age,
            "pension": rng.lognormal(9, 0.6, size).round(2),
            "retirement_age": rng.choice([60, 65], size),
            "increase": rng.choice([0, 0.02, 0.03], size),
            "revaluation": rng.choice([0.02, 0.04], size),
            "spouse_share": rng.choice([0, 0.5, 0.6], size),
            "spouse_age": (age + rng.uniform(-3, 3, size)).round(4),
            "spouse_sex": np.where(is_male == (rng.random(size) < 0.02), "M", "F"),
        }
    )


def measure(name: str, size: int, frequency: int, luck: bool) -> dict[str, float]:
    both = sm.Panel({("DNK", sex): sm.load_example("denmark", sex=sex) for sex in ("male", "female")})
    with warnings.catch_warnings(action="ignore"):
        fit = sm.recommended().fit(both.sel(age=slice(50, 98), year=slice(1983, None)), seed=1)
        futures = fit.forecast(51, draws=4000)
    members = book(size)
    function = sm.appraise if name.startswith("appraise") else sm.value
    start = time.process_time()
    function(members, futures, frequency=frequency, luck=luck)
    seconds = time.process_time() - start
    return {"CPU seconds": seconds, "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def compare_with_pymort() -> pd.Series:
    """What becomes of each file that pymort ships."""
    from pymort import MortXML

    outcomes: Counter[str] = Counter()
    reasons = (
        "improvement scale",
        "factors",
        "abridged",
        "not of all deaths",
        "by age alone",
        "these tables",
        "not a probability",
    )
    for path in files("pymort.table_xml").iterdir():
        if not path.name.endswith(".xml"):
            continue
        try:
            ours = sm.read_table(str(path), age_basis="exact").to_series().to_dict()
        except sm.InputError as error:
            cause = str(error).partition("Give a table")[0]
            outcomes["refused: " + next((reason for reason in reasons if reason in cause), cause[-40:])] += 1
            continue
        theirs = MortXML(path.read_text(encoding="utf-8")).Tables[-1].Values["vals"].to_dict()
        outcomes["the same" if ours == theirs else f"DIFFERENT: {path.name}"] += 1
    return pd.Series(outcomes).sort_values(ascending=False)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[*CASES, "tables"], default=[*CASES, "tables"])
    for name in parser.parse_args().only:
        if name == "tables":
            harness.show("pymort's tables", compare_with_pymort())
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            harness.show(
                f"{name}: {CASES[name][0]:,} members",
                pd.Series(pool.submit(measure, name, *CASES[name]).result()),
            )


if __name__ == "__main__":
    main()
