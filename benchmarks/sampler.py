"""Effective draws per core-second of the Stan models, against StanMoMo.

Run it on a quiet machine. StanMoMo was timed on another, so the ratios to it are rough.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import AGES, classical, parser, population, show, stanmomo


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


def main() -> None:
    table = sampler_speed(parser(__doc__).parse_args().hmd)
    show("French males 50-90, 1979-2008", table, 1)
    print(f"Geometric mean of the ratios: {np.exp(np.log(table['ratio']).mean()):.0f}")


if __name__ == "__main__":
    main()
