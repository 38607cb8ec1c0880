"""SmoothAPC against an official forecast: the 2012 revision of the UN's World Population Prospects.

python -m benchmarks.united_nations --wpp FOLDER --hmd FOLDER

The first folder holds mxM.txt and mxF.txt, from the folder ``data`` of the R package wpp2012's source. The
countries are all those of the revision for which the HMD has 1980-2019. SmoothAPC is given ages 30-100 in
1980-2009. The UN's rates are for five-year periods and age groups, so both forecasts are scored on those: by
the absolute error of the log death rate of 2015-2019, in each group from 50-54 to 85-89.

The UN's base rates are not the HMD's, and its periods run from July to June. So a third forecast applies the
UN's improvements since 2005-2010 to the HMD's own rates of 2005-2009.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import stackmort as sm
from benchmarks import harness
from benchmarks.panel import GIVEN
from stackmort.runtime.files import expand

#: The UN's code for each of the HMD's.
COUNTRIES = {
    **{"AUS": 36, "AUT": 40, "BEL": 56, "BGR": 100, "CAN": 124, "CHE": 756, "CZE": 203, "DNK": 208},
    **{"ESP": 724, "EST": 233, "FIN": 246, "FRATNP": 250, "GBR_NP": 826, "HUN": 348, "IRL": 372, "ISL": 352},
    **{"ITA": 380, "JPN": 392, "LTU": 440, "LUX": 442, "LVA": 428, "NLD": 528, "NOR": 578, "POL": 616},
    **{"PRT": 620, "SVK": 703, "SWE": 752, "USA": 840},
}
FILES = {"male": "mxM.txt", "female": "mxF.txt"}
FIRST, ORIGIN, HORIZON = 1980, 2009, 10
BASE, TESTED = slice(2005, 2009), slice(2015, 2019)
GROUPS = np.arange(50, 90, 5)


def official_rates(folder: Path, sex: str) -> xr.DataArray:
    """The UN's rates by (country_code, age, year), with each period's rate in each of its five years."""
    if not (path := folder / FILES[sex]).is_file():
        raise SystemExit(f"{folder} lacks {path.name}. It is in the source of the R package wpp2012.")
    table = pd.read_csv(path, sep="\t", encoding="latin-1")
    table["age"] = pd.to_numeric(table["age"], errors="coerce")
    table = table[table["age"].isin(GROUPS) & table["country_code"].isin(COUNTRIES.values())]
    table = table.astype({"age": int}).set_index(["country_code", "age"])
    years = {
        year: table[f"{year // 5 * 5}-{year // 5 * 5 + 5}"] for year in range(BASE.start, TESTED.stop + 1)
    }
    return pd.concat(years, names=["year"]).to_xarray().transpose(..., "year")


def grouped(values: xr.DataArray) -> xr.DataArray:
    """Sums over the single ages of each of `GROUPS`."""
    single = values.drop_vars("age_width").sel(age=slice(GROUPS[0], GROUPS[-1] + 4))
    return single.coarsen(age=5, coord_func="min").sum()


def errors(data: sm.MortalityData, official: xr.DataArray) -> dict[str, list[float]]:
    """Each forecast's log rate less the observed one, by age group."""
    deaths, exposure = grouped(data.deaths), grouped(data.exposure)

    def pooled(counts: xr.DataArray, years: slice) -> xr.DataArray:
        return counts.sel(year=years).sum("year") / exposure.sel(year=years).sum("year")

    known = slice(FIRST, ORIGIN)
    ours = sm.SmoothAPC().fit(data.sel(age=GIVEN, year=known), seed=1).forecast(HORIZON, draws=1000)
    expected = {"SmoothAPC": grouped(ours.rates * data.exposure)}
    in_groups = sm.MortalityData(deaths, exposure, age_width=[5] * GROUPS.size).sel(year=known)
    rebased = official * pooled(deaths, BASE) / official.sel(year=ORIGIN, drop=True)
    for name, rates in (("UN", official), ("UN from the HMD's base", rebased)):
        expected[name] = (
            sm.External({ORIGIN: rates}).fit(in_groups).forecast(HORIZON, draws=1).rates * exposure
        )
    return {
        name: np.log(pooled(counts, TESTED).median("draw") / pooled(deaths, TESTED)).values.tolist()
        for name, counts in expected.items()
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--wpp", type=expand, required=True, metavar="FOLDER", help="has mxM.txt and mxF.txt")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)  # of the Baltic states' upheaval, above all
    official = {sex: official_rates(options.wpp, sex) for sex in FILES}
    found = {}
    for (country, sex), data in harness.populations(options.hmd, COUNTRIES).items():
        rates = official[sex].sel(country_code=COUNTRIES[country], drop=True)
        kept = harness.kept(f"united_nations/{country}-{sex}", partial(errors, data, rates))
        found[country, sex] = pd.DataFrame(kept, GROUPS)
    table = pd.concat(found, names=["country", "sex", "age"])
    by_population = table.abs().groupby(["country", "sex"]).mean()
    figures = {
        "mean_absolute_error": table.abs().mean(),
        "mean_error": table.mean(),
        "populations_where_smoothapc_is_closer": by_population.gt(by_population["SmoothAPC"], axis=0).sum(),
    }
    harness.show(f"Log rates of 2015-2019 in {len(found)} populations", pd.DataFrame(figures))
    harness.show("Mean absolute error by country", by_population.groupby("country").mean())


if __name__ == "__main__":
    main()
