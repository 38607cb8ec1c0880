"""How often the default's intervals held 10, 20 and 30 years ahead, for cells and for what users take away.

Both sexes of eight countries are fitted to the 30 years up to each origin at ages 30-100, and scored at ages
50-90 in the years up to 2019. The default's constants were learned from the years up to 1998, so a forecast
from an earlier origin is not blind: its first test years overlap them. No 30-year test can avoid that yet.
"""

import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, PANEL_COUNTRIES, parser, populations, show

LAST_LEARNED, LAST = 1998, 2019
ORIGINS = (1988, 1998)
HORIZONS = (10, 20, 30)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--workers", type=int)
    arguments.add_argument("--smooth-apc", action="store_true", help="test the default's main member alone")
    args = arguments.parse_args()
    ages = AGES.start, AGES.stop
    panel = populations(args.hmd, PANEL_COUNTRIES).sel(age=slice(30, 100), year=slice(None, LAST))
    result = sm.backtest(
        sm.SmoothAPC() if args.smooth_apc else sm.recommended(ages=ages),
        panel,
        origins=ORIGINS,
        horizon=max(HORIZONS),
        ages=ages,
        draws=1000,
        cache=OUTPUT / "cache",
        workers=args.workers,
    )
    values = result.quantities
    is_total = (values["sex"] == "both") & (values["quantity"] == "deaths")
    values = values.assign(quantity=values["quantity"].mask(is_total, "total_deaths"))
    rows = pd.concat([result.scores.assign(quantity="cells"), values]).query("horizon in @HORIZONS")
    rows["overlaps_learning"] = rows["origin"] < LAST_LEARNED
    groups = rows.groupby(["quantity", "horizon", "origin", "overlaps_learning"])
    for title, table in {
        "Cases": groups.size(),
        "In the 95% interval": groups["cover95"].mean(),
        "In the 80% interval": groups["cover80"].mean(),
        "Root mean square z": groups["z"].agg(lambda z: (z**2).mean() ** 0.5),
        "Mean z": groups["z"].mean(),
    }.items():
        show(title, table.unstack("quantity").dropna(axis=1, how="all"), 2)
    print(f"Forecasts that failed, did not converge or lost a member: {len(result.problems)}")


if __name__ == "__main__":
    main()
