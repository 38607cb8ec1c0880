"""Forecast real small populations beside their nation, and alone.

    python -m benchmarks.scheme --hmd FOLDER --small FOLDER [--recommended]

The second folder has ACT.csv, NT.csv, SA.csv, TAS.csv, WA.csv and AUS.csv, from the Australian Demographic
Data Bank, and CMI.csv, the CMI's male pensioners, each with the columns sex, year, age, deaths and exposure.
Ages 50-90 are fitted in 1984-1993 and forecast for 1994-2003: whole, and thinned three times to 150 deaths a
year. The nation's model is SmoothAPC, or the default with --recommended. It takes about three minutes.
"""

import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks import harness
from stackmort.core.model import Purpose
from stackmort.evaluation.scores import crps
from stackmort.models.relative.nation import choose_window
from stackmort.models.relative.ratio import relate

ORIGIN, YEARS, DEATHS_A_YEAR = 1993, slice(1984, 2003), 150
CASES = [*product(("ACT", "NT", "SA", "TAS", "WA"), ("male", "female")), ("CMI", "male")]


def thin(data: sm.MortalityData, rng: np.random.Generator) -> sm.MortalityData:
    """A random part of the population. A fraction of a death counts as that chance of one."""
    share = min(1.0, DEATHS_A_YEAR / float(data.deaths.sel(year=slice(ORIGIN)).sum("age").mean()))
    whole = np.floor(data.deaths.fillna(0).values + rng.random(data.deaths.shape)).astype(int)
    deaths = data.deaths.copy(data=rng.binomial(whole, share)).where(data.deaths.notnull())
    return sm.MortalityData(deaths, share * data.exposure, sex=data.sex)


def judge(fit: sm.Fit, test: sm.MortalityData) -> dict[str, float]:
    """The scores of the cells, and of their total as a share of it."""
    forecast, actual = fit.forecast(10), float(test.deaths.where(test.observed).sum())
    expected = (forecast.rates * test.exposure.where(test.observed)).sum(("age", "year")).values
    totals = np.sort(np.random.default_rng(1).poisson(expected))
    cells = sm.score(forecast, test)
    return {
        "total_crps": crps(totals[:, None], np.array([actual])).item() / actual,
        "total_cover95": float(abs((totals < actual).mean() - 0.5) <= 0.475),
        "total_error": actual / np.median(totals) - 1,
        "cell_crps": cells["crps"],
        "cell_cover95": cells["cover95"],
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--small", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--recommended", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    model = sm.recommended() if args.recommended else sm.SmoothAPC()

    def read(name: str, sex: str) -> sm.MortalityData:
        return sm.read(args.small / f"{name}.csv", sex=sex, check=False)

    @cache
    def nation(name: str, sex: str) -> tuple[sm.Relative, sm.Fit]:
        """What `Relative.fit` does for each scheme, done once for them all."""
        data = harness.population(args.hmd, name, sex) if name == "GBR_NP" else read(name, sex)
        relative = sm.Relative(data, model).adapted_to(Purpose(ORIGIN))
        any_scheme = data.sel(age=harness.AGES, year=slice(YEARS.start, ORIGIN))
        national, window = choose_window(model, relative.reference, [any_scheme])
        return relative, national.fit(window, seed=1)

    def run(name: str, sex: str, thinning: int, beside: bool) -> dict[str, float]:
        data = read(name, sex).sel(age=harness.AGES, year=YEARS)
        if thinning:
            data = thin(data, np.random.default_rng([thinning, CASES.index((name, sex))]))
        train, test = data.sel(year=slice(ORIGIN)), data.sel(year=slice(ORIGIN + 1, None))
        if not beside:
            return judge(sm.SmoothAPC().fit(train, seed=1), test)
        return judge(relate(*nation("GBR_NP" if name == "CMI" else "AUS", sex), train, 1), test)

    rows = []
    for (name, sex), thinning, beside in product(CASES, range(4), (False, True)):
        label = f"beside {model.name}" if beside else "alone"
        scores = harness.kept(
            f"scheme/{label}/{name}-{sex}-{thinning}", partial(run, name, sex, thinning, beside)
        )
        group = "CMI" if name == "CMI" else "Australia"
        rows.append({"group": group, "size": "thinned" if thinning else "whole", "model": label, **scores})
    means = pd.DataFrame(rows).groupby(["group", "size", "model"]).mean()
    harness.show("Mean scores", means)
    both = means[["total_crps", "cell_crps"]]
    harness.show(
        "CRPS over that of SmoothAPC alone", both.xs(label, level="model") / both.xs("alone", level="model")
    )


if __name__ == "__main__":
    main()
