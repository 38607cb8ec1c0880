"""Reading a base table: the probability of dying within a year, by single age."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.data.limits import MAX_AGE
from stackmort.data.vocabulary import says
from stackmort.errors import InputError, require_choice
from stackmort.reading.counts.plausibility import IMPOSSIBLE, ODD
from stackmort.reading.opening import Source
from stackmort.reading.options import NO_CHECK, WARNING, ReadOptions, option, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.tables.functions import FUNCTIONS, level, probabilities
from stackmort.reading.tables.runs import runs_in
from stackmort.reading.tables.xtbml import NOT_A_BASE, base_table_in, open_table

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
    name = None if table_name is None else str(table_name)
    if age_basis is not None:
        require_choice("age_basis", age_basis, _BASES)
    label, published, sheets = open_table(source, options)
    notes: list[str] = []
    if published is not None:
        q, title, remarks = base_table_in(label, published, name)
        q /= rates_per or 1
    else:
        label, q, title, remarks = probabilities(runs_in(sheets, BASE_TABLE, options), name, options, notes)
    check = check and published is None
    table = base_table(label, q.index, q, title, notes, check=check)
    ages = table["age"].values
    if check and abs(np.log(level(ages, table.values))) > np.log(IMPOSSIBLE):
        raise InputError(f"{label}: {_doubts(ages, table.values)[0]} {NO_CHECK}")
    basis = age_basis or _stated_basis(label, remarks, notes)
    if basis != "exact":
        table.values = _at_exact_ages(table.values, basis)
        table.attrs["title"] += ", at exact ages"
        notes.append(
            f"{'' if age_basis or published is not None else WARNING}{label} is by age {basis} birthday, and "
            f"was moved half a year to exact ages. To keep its values, use {option('age_basis', 'exact')}."
        )
    notes.append(receipt(f"Ages in the table, {ages[0]}-{ages[-1]}", table.size))
    warn_of(notes)
    return table.assign_attrs(notes="\n".join(notes))


def as_base_table(table: Any) -> xr.DataArray:
    """A table that the user made or changed, checked; or else one read from a file or DataFrame."""
    if isinstance(table, pd.Series):
        table = xr.DataArray(table.to_numpy(), {"age": table.index.to_numpy()}, "age", table.name)
    elif not isinstance(table, xr.DataArray):
        return read_table(table)
    if table.dims != ("age",) or "age" not in table.coords:
        raise InputError(
            f"The table's dimensions are {table.dims}, and it needs one, labelled age. {NOT_A_BASE}"
        )
    notes: list[str] = []
    title = table.attrs.get("title")
    name = title or (table.name if table.name not in (None, "death_probability") else "Base table")
    checked = base_table("The table", table["age"], table, str(name), notes, check=not title)
    warn_of(notes)
    return checked.assign_attrs(notes=table.attrs.get("notes", ""))


def base_table(
    label: str, ages: ArrayLike, values: ArrayLike, title: str, notes: list[str], *, check: bool
) -> xr.DataArray:
    """Label q by age. `check` is for a table that no publisher vouches for as one of mortality."""
    try:
        series = pd.Series(np.asarray(values, dtype=float), np.asarray(ages, dtype=float)).sort_index()
    except (TypeError, ValueError):
        raise InputError(f"{label} has ages or values that are not numbers. {NOT_A_BASE}") from None
    if (repeated := series.index[series.index.duplicated()]).size:
        raise InputError(
            f"{label} gives age {repeated[0]:g} twice. Choose one sex and year with --where or "
            "--cells (in Python, where= or cells=)."
        )
    series = series.dropna()
    age, q = series.index.to_numpy(), series.to_numpy()
    if not q.size or not np.isin(age, range(MAX_AGE + 1)).all():
        raise InputError(f"{label} has no values at whole ages from 0 to {MAX_AGE}. {NOT_A_BASE}")
    if (gaps := np.flatnonzero(np.diff(age) > 1)).size:
        raise InputError(
            f"{label} has no q at age {age[gaps[0]] + 1:g}. Give every single age, not age groups."
        )
    if q.max() > 1:
        raise InputError(
            f"{label} gives {q.max():g} at age {age[q.argmax()]:g}, which is not a probability. {NOT_A_BASE}"
        )
    if q.min() < 0 or (check and _is_like_a_scale(age, q)):
        reason = "has negative values" if q.min() < 0 else "does not rise with age as mortality does"
        raise InputError(f"{label} {reason}, so it seems to be an improvement scale. {NOT_A_BASE}")
    if check:
        notes += [f"{WARNING}{label}: {doubt}" for doubt in _doubts(age, q)]
    return xr.DataArray(q.copy(), {"age": age.astype(np.int64)}, "age", "death_probability", {"title": title})


def _is_like_a_scale(age: Array, q: Array) -> bool:
    adult = q[(age >= 50) & (age <= 100) & (q < 1)]
    if adult.size < 10:
        return False
    is_falling = adult[-5:].mean() < 0.99 * adult[:5].mean()
    return bool((is_falling and age[-1] >= 70) or (age[-1] >= 90 and adult.max() < 0.04))


def _doubts(age: Array, q: Array) -> list[str]:
    """What is odd about a table's level, or about one age."""
    times, doubts = level(age, q), []
    if not 1 / ODD < times < ODD:
        doubts.append(
            f"its q are about {times:.2g} times the usual. Check what the values are, and their unit."
        )
    lower, upper = np.minimum(q[:-2], q[2:]), np.maximum(q[:-2], q[2:])
    is_odd = ((q[1:-1] > 4 * upper) | (4 * q[1:-1] < lower)) & (age[1:-1] >= 30) & (lower > 0)
    if (odd := np.flatnonzero(is_odd) + 1).size:
        doubts.append(f"q at age {age[odd[0]]:g} is {q[odd[0]]:g}, far from both its neighbours. Check it.")
    return doubts


def _stated_basis(label: str, remarks: list[str], notes: list[str]) -> str:
    """The first age basis that some texts state by itself."""
    stated = ([basis for basis in _BASES if says(text, f"basis_{basis}")] for text in remarks)
    basis = next((bases[0] for bases in stated if len(bases) == 1), "exact")
    if basis == "last" and _BY_CENSUS.search(" ".join(remarks)):
        notes.append(
            f"{label} speaks of age last birthday, which in such a table gives q at exact ages. If it is "
            f"an insurer's table for lives aged x last birthday, use {option('age_basis', 'last')}."
        )
        return "exact"
    return basis


def _at_exact_ages(q: Array, basis: str) -> Array:
    """Those aged x last birthday are x + 1/2 on average, so the force at x lies between two rows' forces."""
    inner = np.flatnonzero((q > 0) & (q < 1))
    if inner.size < 2:
        return q
    log_force, steps = np.log(-np.log1p(-q[inner])), np.diff(np.log(-np.log1p(-q[inner])))
    # At the table's end the trend goes on, but not the fall after infancy.
    shifts = -np.append(max(steps[0], 0), steps) if basis == "last" else np.append(steps, steps[-1])
    moved = q.copy()
    moved[inner] = -np.expm1(-np.exp(log_force + shifts / 2))
    return moved
