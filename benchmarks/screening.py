"""What `core.screening` sets aside in real series, cut at every year as a user might have had them.

python -m benchmarks.screening --hmd FOLDER
"""

import argparse
from collections import Counter

import numpy as np

import stackmort as sm
from stackmort.core.screening import screen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hmd", required=True, help="a folder of HMD files")
    parser.add_argument("--first", type=int, default=1970, help="the earliest last year")
    args = parser.parse_args()
    counts, shocked, cut = Counter[str](), Counter[str](), []
    for (country, sex), data in sm.read_panel(args.hmd).sel(age=slice(50, 90)).items():
        for last in range(max(args.first, data.years[0] + 11), data.years[-1] + 1):
            series = data.sel(year=slice(last - 29, last))
            if not series.observed[:, -1].any():
                continue
            found = screen(series)
            counts["series"] += 1
            if found.excess is not None:
                counts["with a shock"] += 1
                counts["ending in a shock"] += last in found.excess["year"]
                shocked.update(f"{country} {year}" for year in found.excess["year"].values)
            if "incomplete" in " ".join(found.notes):
                cut.append(f"{country} {sex} {last}")
            deaths = series.deaths * np.where(series.years == last, 0.8, 1)
            notes = screen(sm.MortalityData(deaths, series.exposure)).notes
            counts["caught with 80% of the last year's deaths"] += "incomplete" in " ".join(notes)
    print(*(f"{name}: {count}" for name, count in counts.items()), sep="\n")
    print("Real last years taken to be incomplete:", ", ".join(cut) or "none")
    print("Shocks:", ", ".join(sorted(shocked)))


if __name__ == "__main__":
    main()
