"""Small files under the names that the manual's commands use, made from the Danish example."""

from functools import cache

import numpy as np
import pandas as pd

import stackmort as sm
from tests.data.tables.test_base_tables import xtbml

SEXES = ("female", "male")


@cache
def danish(sex):
    return sm.load_example("denmark", sex=sex).sel(age=slice(66, 92), year=slice(1984, 2012))


def hmd(quantity, title):
    table = pd.DataFrame({sex.title(): getattr(danish(sex), quantity).T.to_series() for sex in SEXES})
    rows = table.assign(Total=table.sum(axis=1)).rename_axis(["Year", "Age"]).reset_index()
    return f"{title} (period 1x1)\n\n{rows.to_string(index=False)}\n"


def lives(count=3000):
    rng = np.random.default_rng(0)
    entry, end = pd.Timestamp("2005-01-01"), pd.Timestamp("2012-12-31")
    leaves = entry + pd.to_timedelta(rng.exponential(9000, count).astype(int) + 1, "D")
    return pd.DataFrame(
        {
            "sex": rng.choice(["M", "F"], count),
            "date of birth": entry - pd.to_timedelta(rng.integers(66 * 366, 84 * 365, count), "D"),
            "date of entry": entry,
            "date of exit": leaves.where(leaves <= end),
            "status": np.where(leaves <= end, "dead", "alive"),
            "pension": rng.lognormal(7.3, 0.8, count).round(),
        }
    )


def write_all(folder):
    (folder / "hmd").mkdir()
    for quantity, file, title in (
        ("deaths", "Deaths", "Deaths"),
        ("exposure", "Exposures", "Exposure to risk"),
    ):
        text = hmd(quantity, title)
        for name, country in {
            "SWE": "Sweden",
            "hmd/SWE": "Sweden",
            "USA": "USA",
            "GBR_NP": "United Kingdom",
        }.items():
            (folder / f"{name}.{file}_1x1.txt").write_text(f"{country}, {text}")
    men = danish("male").sel(year=slice(2005, 2012))
    scheme = pd.DataFrame({"deaths": men.deaths.to_series() // 50, "exposure": men.exposure.to_series() / 50})
    scheme.to_csv(folder / "scheme.csv")
    scheme.reset_index().to_excel(folder / "scheme.xlsx", index=False)
    lives().to_csv(folder / "lives.csv", index=False)
    (folder / "members.csv").write_text("sex,age,pension\nM,67,1000\nF,72.5,2000\n")
    ages = np.arange(60, 111)
    for name in ("men", "women"):
        (folder / f"{name}.xml").write_text(xtbml(ages, np.minimum(0.006 * 1.1 ** (ages - 60), 1)))
    sm.RandomWalk().fit(danish("male"), seed=1).save(folder / "stackmort-output" / "fit.nc")
