"""How often the default's 95% intervals held, by age and years ahead, and for life expectancy at birth.

Each population is fitted at ages 0-100 in the 30 years up to an origin, and tested up to its last year.
``many``: 38 countries from 1999 and 2006, tested up to 2016.
``eight``: the countries of the 32 cases from 1998 and 2009, tested up to 2019.

The life expectancy that was observed includes the chance of its year's deaths, and the interval does not.
"""

import warnings
from functools import partial

import pandas as pd

import stackmort as sm
from benchmarks.harness import MANY_COUNTRIES, PANEL_COUNTRIES, kept, parser, populations, show

#: For each part: its countries, the origins, and the last year to test.
PARTS = {"many": (MANY_COUNTRIES, (1999, 2006), 2016), "eight": (PANEL_COUNTRIES, (1998, 2009), 2019)}
AGES, AHEAD = (0, 15, 40, 65, 90, 101), (1, 4, 8, 11, 22)


def held(data: sm.MortalityData, origin: int) -> dict[str, dict[str, list[float]]]:
    """Whether each cell lay in its interval, and whether each year's life expectancy did."""
    fit = sm.recommended().fit(data.sel(year=slice(origin - 29, origin)), seed=1)
    forecast = fit.forecast(int(data.years[-1]) - origin, draws=1000)
    low, high = sm.life_expectancy(forecast, 0).quantile([0.025, 0.975], "draw").values
    observed = sm.life_expectancy(data, 0).sel(year=slice(origin + 1, None)).values
    cells = sm.score(forecast, data, by=["age", "horizon"])["cover95"].reset_index()
    births = {
        "horizon": list(range(1, low.size + 1)),
        "cover95": ((low <= observed) & (observed <= high)).tolist(),
    }
    return {"cells": cells.to_dict("list"), "births": births}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=PARTS)
    args = arguments.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    countries, origins, last = PARTS[args.part]
    panel = populations(args.hmd, countries).sel(age=slice(0, 100), year=slice(None, last))
    cases = [
        (origin, kept(f"horizons/{args.part}-{'-'.join(key)}-{origin}", partial(held, data, origin)))
        for origin in origins
        for key, data in panel.items()
    ]
    cells, births = (
        pd.concat(
            [pd.DataFrame(case[name]).assign(origin=origin) for origin, case in cases], ignore_index=True
        )
        for name in ("cells", "births")
    )
    by_cell, by_birth = (["origin", pd.cut(one["horizon"], AHEAD, right=False)] for one in (cells, births))
    bands = pd.cut(cells["age"], AGES, right=False)
    table = cells.groupby([*by_cell, bands], observed=True)["cover95"].mean().unstack().rename(columns=str)
    table["all ages"] = cells.groupby(by_cell, observed=True)["cover95"].mean()
    table["life expectancy at birth"] = births.groupby(by_birth, observed=True)["cover95"].mean()
    show("In the 95% interval", table)


if __name__ == "__main__":
    main()
