"""From files to MortalityData."""

from pathlib import Path

import pandas as pd

from stackmort._files import PathLike
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError


def read(*sources: PathLike, sex: str | None = None) -> MortalityData:
    """Read HMD deaths and exposure files, in either order, or one long CSV."""
    tables, name = {}, ""
    notes = [] if sex else ["No sex was chosen, so the total is used. Choose with --sex."]
    for path in map(Path, sources):
        if not path.is_file():
            raise InputError(f"{path} does not exist. Check the path.")
        title = path.read_text().partition("\n")[0]
        if "(period" in title:
            name = title.split(",")[0].strip()
            rows = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
            rows = rows.rename(columns=str.lower)
            rows = rows.rename(columns={sex or "total": "deaths" if "Deaths" in title else "exposure"})
        else:
            rows = pd.read_csv(path, dtype={"age": str})
            if sex and "sex" in rows:
                rows = rows[rows["sex"] == sex]
        for quantity in {"deaths", "exposure"} & set(rows):
            table = rows.pivot(index="age", columns="year", values=quantity)
            tables[quantity] = table.loc[rows["age"].unique()]
    if len(tables) < 2:
        raise InputError("Both deaths and exposure are needed. Give a file for each.")
    return MortalityData(tables["deaths"], tables["exposure"], name=name, sex=sex or "total", notes=notes)
