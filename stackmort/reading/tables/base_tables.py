"""Reading a base table: the probability of dying within a year, by single age."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.vocabulary import says
from stackmort.errors import InputError, require_choice
from stackmort.reading.counts.plausibility import IMPOSSIBLE, ODD
from stackmort.reading.opening import Source
from stackmort.reading.options import NO_CHECK, WARNING, ReadOptions, option, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.tables.finding import find_table, in_order
from stackmort.reading.tables.functions import FUNCTIONS, level, probabilities
from stackmort.reading.tables.xtbml import NOT_A_BASE

BASE_TABLE = Schema(("age",))
_BASES = ("last", "next", "exact")
# These count deaths and exposure by age last birthday, and that gives q from each exact age to the next.
_BY_CENSUS = re.compile(r"(?i)population|life tables?\b|national|\bSAPS\b|\bS\d[A-Z]{3}|\bCMI\b")


def read_table(
    source: Source,
    *,
    table_name: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    rates_per: float | None = None,
    age_basis: Literal["exact", "last", "next"] | None = None,
    check: bool = True,
) -> xr.DataArray:
    """Read a base table: q, the probability of dying within a year, by single exact age.

    A select table gives its ultimate rates. Survivors and central death rates are converted to q. An
    improvement scale, an abridged table, and a table of lapses or claims are refused.

    Parameters
    ----------
    source
        An XTbML file of up to 10 MB, or anything that `read` opens with a column of ages beside the values.
    table_name
        Where the file has several tables: words from the headings or row labels of one, such as ``"male"``,
        or from the description of an XTbML table.
    sheet, cells, where, encoding
        As for `read`.
    columns
        The column for ``age``, and for one of ``q``, ``survivors``, ``rates`` (central death rates),
        ``force`` (the force of mortality at exact ages) and ``survival`` (the probability of surviving).
    rates_per
        1000 for values per 1,000. By default a heading such as ``q (%)`` gives the unit, if the values agree.
    age_basis
        ``"last"`` or ``"next"`` for an insurer's table by age last or next birthday, which is moved half a
        year to exact ages. ``"exact"`` leaves the values as they are. By default the file's title decides.
    check
        False turns off the checks of plausibility.

    Returns
    -------
    q by ``age``. ``attrs["title"]`` is the table's name, and ``attrs["notes"]`` says what was assumed.

    Examples
    --------
    >>> read_table(pd.DataFrame({"Age": [65, 66], "1000 qx": [10.8, 11.7]})).values.round(4).tolist()
    [0.0108, 0.0117]
    """
    options = ReadOptions(
        sheet=sheet,
        cells=cells,
        columns=columns or {},
        where=where or {},
        encoding=encoding,
        rates_per=rates_per,
        check=check,
        roles=("age", *FUNCTIONS),
    )
    require_choice("age_basis", age_basis or "exact", _BASES)
    label, title, values, remarks, notes, is_published = find_table(
        source, BASE_TABLE, options, table_name, probabilities
    )
    check = check and not is_published
    q = _checked(label, values, notes, check=check)
    if check and abs(np.log(level(q))) > np.log(IMPOSSIBLE):
        raise InputError(f"{label}: {_doubt(q)} {NO_CHECK}")
    if (basis := age_basis or _stated_basis(label, remarks, notes)) != "exact":
        q, title = _at_exact_ages(q, basis), f"{title}, at exact ages"
        notes.append(
            f"{'' if age_basis or is_published else WARNING}{label} is by age {basis} birthday, and was "
            f"moved half a year to exact ages. To keep its values, use {option('age_basis', 'exact')}."
        )
    notes.append(receipt(f"Ages in the table, {q.index[0]}-{q.index[-1]}", q.size))
    warn_of(notes)
    return q.to_xarray().assign_attrs(title=title, notes="\n".join(notes))


def as_base_table(table: Any) -> xr.DataArray:
    """A table that the user made or changed, checked; or else one read from a file or DataFrame."""
    if not isinstance(table, pd.Series | xr.DataArray):
        return read_table(table)
    notes: list[str] = []
    q = _checked("The table", table, notes, check="title" not in table.attrs)
    warn_of(notes)
    name = "Base table" if table.name in (None, q.name) else str(table.name)
    return q.to_xarray().assign_attrs({"title": name, "notes": ""} | table.attrs)


def _checked(label: str, given: pd.Series | xr.DataArray, notes: list[str], *, check: bool) -> pd.Series:
    """Probabilities by single age. `check` is for a table that no publisher vouches for."""
    q = in_order(label, given, ["age"], NOT_A_BASE).rename("death_probability")
    if q.max() > 1:
        raise InputError(
            f"{label} gives {q.max():g} at age {q.idxmax()}, which is not a probability. {NOT_A_BASE}"
        )
    adult = q[q < 1].loc[50:100].to_numpy()
    is_falling = adult.size >= 10 and q.index[-1] >= 70 and adult[-5:].sum() < 0.99 * adult[:5].sum()
    if q.min() < 0 or (check and (is_falling or (q.index[-1] >= 90 and 0 < adult.max(initial=0) < 0.04))):
        reason = "has negative values" if q.min() < 0 else "does not rise with age as mortality does"
        raise InputError(f"{label} {reason}, so it seems to be an improvement scale. {NOT_A_BASE}")
    if check and (doubt := _doubt(q)):
        notes.append(f"{WARNING}{label}: {doubt}")
    return q


def _doubt(q: pd.Series) -> str:
    """What is odd about a table's level, or about one age."""
    if not 1 / ODD < (times := level(q)) < ODD:
        return f"its q are about {times:.2g} times the usual. Check what the values are, and their unit."
    lower, upper = np.sort([q.shift(1), q.shift(-1)], axis=0)
    is_odd = ((q.values > 4 * upper) | (4 * q.values < lower)) & (lower * upper > 0) & (q.index >= 30)
    for age in q.index[is_odd]:
        return f"q at age {age} is {q[age]:g}, far from both its neighbours. Check it."
    return ""


def _stated_basis(label: str, remarks: str, notes: list[str]) -> str:
    """The first age basis that a line states by itself."""
    stated = ([basis for basis in _BASES if says(text, f"basis_{basis}")] for text in remarks.splitlines())
    basis = next((bases[0] for bases in stated if len(bases) == 1), "exact")
    if basis == "last" and _BY_CENSUS.search(remarks):
        notes.append(
            f"{label} speaks of age last birthday, which in such a table gives q at exact ages. If it is "
            f"an insurer's table for lives aged x last birthday, use {option('age_basis', 'last')}."
        )
        return "exact"
    return basis


def _at_exact_ages(q: pd.Series, basis: str) -> pd.Series:
    """Those aged x last birthday are x + 1/2 on average, so the force at x lies between two rows' forces."""
    force = -np.log1p(-q[(q > 0) & (q < 1)])
    # At the table's end the trend goes on, but not the fall after infancy.
    if basis == "last":
        ratio = force.shift(1) / force
        ratio = ratio.fillna(ratio.bfill().clip(upper=1))
    else:
        ratio = (force.shift(-1) / force).ffill()
    return -np.expm1(-force * np.sqrt(ratio)).reindex(q.index).fillna(-q)
