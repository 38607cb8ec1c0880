"""Real data that ship with the package."""

from importlib.resources import files

import pandas as pd

from stackmort.data.mortality_data import MortalityData
from stackmort.data.vocabulary import standard_sex
from stackmort.errors import require_choice
from stackmort.reading.readers.options import option

_SEX_CODES = {"male": ["M"], "female": ["F"], "total": ["M", "F"]}


def load_example(name: str = "denmark", *, sex: str | None = None) -> MortalityData:
    """Load a data set that ships with stackmort.

    Parameters
    ----------
    name
        ``"denmark"``: Statistics Denmark's deaths and person-years for 1974-2012, at ages 0 to 98 and 99+.
    sex
        ``"male"``, ``"female"`` or ``"total"``. By default the total, with a note that says so.

    Examples
    --------
    >>> load_example("denmark", sex="female").deaths.sel(age=0, year=1974).item()
    303.0
    """
    require_choice("The example", name, ["denmark"])
    notes = ["Source: Statistics Denmark, by way of the R package Epi."]
    if sex is None:
        notes.append(f"No sex was chosen, so the total is used. Choose one with {option('sex', 'male')}.")
    sex = "total" if sex is None else standard_sex(sex)
    with (files("stackmort.reading") / "examples" / f"{name}.csv").open(encoding="utf-8") as file:
        rows = pd.read_csv(file, comment="#", dtype={"age": str})
    rows = rows[rows["sex"].isin(_SEX_CODES[sex])]
    table = rows.pivot_table(["deaths", "exposure"], "age", "year", aggfunc="sum", sort=False)
    return MortalityData(table["deaths"], table["exposure"], name=name.title(), sex=sex, notes=notes)
