"""Real data that ship with the package."""

from importlib.resources import files
from typing import Literal, overload

import pandas as pd

from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import require_choice
from stackmort.reading.deaths import as_panel, sexes_meant
from stackmort.reading.options import option

_SEX_CODES = {"male": ["M"], "female": ["F"], "total": ["M", "F"]}


@overload
def load_example(name: str = ..., *, sex: Literal["both"]) -> Panel: ...  # type: ignore[overload-overlap]
@overload
def load_example(name: str = ..., *, sex: str | None = None) -> MortalityData: ...
def load_example(name: str = "denmark", *, sex: str | None = None) -> MortalityData | Panel:
    """Load a data set that ships with stackmort.

    Parameters
    ----------
    name
        ``"denmark"``: Statistics Denmark's deaths and person-years for 1974-2012, at ages 0 to 98 and 99+.
    sex
        ``"male"``, ``"female"`` or ``"total"``. By default the total, with a note that says so.
        ``"both"`` gives a `Panel` of men and women.

    Examples
    --------
    >>> load_example("denmark", sex="female").deaths.sel(age=0, year=1974).item()
    303.0
    """
    require_choice("The example", name, ["denmark"])
    notes = ["Source: Statistics Denmark, by way of the R package Epi."]
    if sex is None:
        notes.append(f"No sex was chosen, so the total is used. Choose one with {option('sex', 'male')}.")
    sex, *others = (one or "total" for one in sexes_meant(sex))
    if others:
        return as_panel([load_example(name, sex=one) for one in (sex, *others)])
    with (files("stackmort.reading") / "examples" / f"{name}.csv").open(encoding="utf-8") as file:
        rows = pd.read_csv(file, comment="#", dtype={"age": str})
    rows = rows[rows["sex"].isin(_SEX_CODES[sex])]
    table = rows.pivot_table(["deaths", "exposure"], "age", "year", aggfunc="sum", sort=False)
    return MortalityData(table["deaths"], table["exposure"], name=name.title(), sex=sex, notes=notes)
