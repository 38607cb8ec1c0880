"""Reading an improvement scale: the share by which q falls each year, by age or by age and year."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.limits import MAX_AGE
from stackmort.data.words import listing
from stackmort.data.words import runs as spans_of
from stackmort.errors import InputError
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.options import WARNING, ReadOptions, option, receipt, warn_of
from stackmort.reading.readers.sheet import Exact
from stackmort.reading.tables.by_age import ByAge, named, require_one, runs_by_age
from stackmort.reading.tables.functions import SCALE, rises, units_stated
from stackmort.reading.tables.xtbml import NOT_A_SCALE, open_table, scale_in

_YEAR = re.compile(
    r"(?i)(?:[>≥]=? ?)?(?<![\d-])((?:19|2[012])\d\d)(?![\d-])(?: ?\+| (?:and|&|or) (?:later|after|beyond))?"
)
#: A typical improvement above this is not a fraction.
_LARGE = 0.12


def read_improvements(
    source: Source,
    *,
    table_name: str | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
    rates_per: float | None = None,
) -> xr.DataArray:
    """Read an improvement scale, such as MP-2020 or one that `write_improvements` wrote.

    Parameters
    ----------
    source
        An XTbML file, or anything that `read` opens. It may have a row for each age and a column for each
        year, or the reverse, or a row for each age and year, or no years.
    table_name, sheet, cells, where, encoding
        As for `read_table`.
    columns
        The column for ``age``, and that for ``improvement``.
    rates_per
        100 for values in per cent, and 1 for fractions. By default they are in per cent only if the file
        says so and the values agree.

    Returns
    -------
    1 - q(age, year) / q(age, year - 1), by ``age`` and ``year``. A scale that is the same in every year is by
    ``age`` alone. ``attrs["title"]`` is its name, and ``attrs["notes"]`` says what was assumed.

    Examples
    --------
    >>> scale = pd.DataFrame({"Age": [65, 66], "2024": ["1.5%", "1.4%"], "2025+": ["1%", "1%"]})
    >>> read_improvements(scale).sel(age=65).values.tolist()
    [0.015, 0.01]
    """
    options = ReadOptions.among(locals() | {"roles": ("age", "improvement")})
    name = None if table_name is None else str(table_name)
    label, published, sheets = open_table(source, options)
    notes: list[str] = []
    if published is not None:
        values, title = scale_in(label, published, name)
        values /= rates_per or 1
    else:
        chosen = _choose(runs_by_age(sheets, options, "age and improvements"), name, options, notes)
        label = chosen[0].block.sheet.label
        title = ", ".join(filter(None, [re.sub(r"\.\w+(?=::|$)", "", label), name]))
        values = _fractions(chosen, options, notes)
    scale = _checked(label, values, title)
    notes.append(receipt("Improvements used", scale.size))
    warn_of(notes)
    return scale.assign_attrs(notes="\n".join(notes))


def as_scale(scale: Any) -> xr.DataArray:
    """A scale that the user made or changed, checked; or else one read from a file or DataFrame."""
    if isinstance(scale, pd.Series):
        return _checked("The scale", scale, str(scale.name or "Improvement scale"))
    if not isinstance(scale, xr.DataArray):
        return read_improvements(scale)
    if set(scale.dims) not in ({"age"}, {"age", "year"}) or not set(scale.dims) <= set(scale.coords):
        raise InputError(
            f"The scale's dimensions are {scale.dims}. It needs labelled ages, or ages and years."
        )
    values = scale.transpose("age", ...).to_series()
    checked = _checked("The scale", values, scale.attrs.get("title") or "Improvement scale")
    return checked.assign_attrs(notes=scale.attrs.get("notes", ""))


def _split_year(run: ByAge) -> tuple[str, int | None]:
    """A run's name without its last year, and that year. It may be like ``2036+`` or ``2036 and later``."""
    if not (years := list(_YEAR.finditer(run.name))):
        return run.name, None
    start, end = years[-1].span()
    return " ".join(f"{run.name[:start]} {run.name[end:]}".split()), int(years[-1][1])


def _choose(runs: list[ByAge], name: str | None, options: ReadOptions, notes: list[str]) -> list[ByAge]:
    """The runs of one scale: one for each year, or one for all years."""
    for wanted in (options.columns.get("improvement"), name):
        runs = runs if wanted is None else named(runs, wanted)
    by_stem = defaultdict(list)
    for run in runs:
        by_stem[run.block.sheet.label, _split_year(run)[0]].append(run)
    # A scale often stands beside its base table.
    scales = [scale for scale in by_stem.values() if not all(map(rises, scale))] or list(by_stem.values())
    scales = [scale for scale in scales if SCALE.within(scale[0].heading)] or scales
    if len(yearly := [scale for scale in scales if len(scale) > 1]) == 1 < len(scales):
        others = listing(scale[0].name for scale in scales if len(scale) == 1)
        notes.append(
            f"{WARNING}{runs[0].block.sheet.label}: not used, as they are not of one year: {others}."
        )
    scales = yearly or scales
    names = [(len(scale) > 1 and _split_year(scale[0])[0]) or scale[0].name for scale in scales]
    require_one([scale[0] for scale in scales], names)
    return scales[0]


def _fractions(runs: list[ByAge], options: ReadOptions, notes: list[str]) -> pd.Series:
    """The values by age, or by age and year if there are several runs."""
    first, parts = runs[0], []
    label = first.block.sheet.label
    for run in runs:
        spans, (values, is_percent) = run.ages(), run.numbers()
        # A first row such as "<= 20" is that age's, and an open last row is held for all later ages anyway.
        ages = [
            [int(b) - 1] if a == 0 and b > 10 else range(a, a + 1 if np.isinf(b) else int(b))
            for a, b in spans
        ]
        parts.append(
            pd.DataFrame({"age": ages, "year": _split_year(run)[1], "value": values, "shown": is_percent})
        )
    table = pd.concat(parts).explode("age").dropna(subset="value")
    plain = table["value"][~table["shown"]]
    typical = plain[plain != 0].abs().median()
    is_stated = 100 in units_stated([first.name, *first.remarks])
    unit = options.rates_per or (100 if is_stated and typical > _LARGE else 1)
    notes += first.block.sheet.notes
    if not options.rates_per and typical > _LARGE and not is_stated:
        if plain.between(0.85, 1.1).all() and plain.nunique() > 1:
            raise InputError(f"{label} seems to hold factors to multiply q by. {NOT_A_SCALE}")
        raise InputError(
            f"{label} has improvements of about {typical:.2g}, which would be {typical:.0%} a year. If they "
            f"are in per cent, use {option('rates_per', 100)}."
        )
    if not options.rates_per and is_stated and typical <= _LARGE:
        # A spreadsheet shows 3% and stores 0.03.
        is_stored = all(isinstance(cell, Exact) for cell in first.records.cells[:, first.column])
        notes.append(
            f"{'' if is_stored else WARNING}{label} speaks of per cent, but its values are so small that "
            f"they are taken as fractions. To change that, use {option('rates_per', 100)}."
        )
    elif unit != 1:
        notes.append(f"{label}: the values are per {unit:,.0f}, and were divided by that.")
    table["value"] = table["value"].where(table["shown"], table["value"] / unit)
    return table.set_index(["age", "year"] if len(runs) > 1 else "age")["value"]


def _checked(label: str, values: pd.Series, title: str) -> xr.DataArray:
    """Values by age, or by age and year, as a full grid."""
    dims = ["age", "year"][: values.index.nlevels]
    try:
        table = values.astype(float).rename("value").rename_axis(dims).dropna().reset_index().astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{label} has ages, years or values that are not numbers. {NOT_A_SCALE}") from None
    if table.empty or not table["age"].isin(range(MAX_AGE + 1)).all() or (table[dims] % 1).any(axis=None):
        raise InputError(f"{label} has no values at whole ages from 0 to {MAX_AGE}. {NOT_A_SCALE}")
    if (twice := table[table.duplicated(dims)]).size:
        raise InputError(
            f"{label} gives age {twice['age'].iloc[0]:g} twice. Choose one scale with --where or --cells (in "
            "Python, where= or cells=)."
        )
    scale = table.astype(dict.fromkeys(dims, np.int64)).set_index(dims)["value"].sort_index().to_xarray()
    for dim in dims:
        if (np.diff(scale[dim]) > 1).any():
            raise InputError(
                f"{label} has only the {dim}s {spans_of(scale[dim].values.tolist())}. Give every one."
            )
    if (bad := scale.to_series().loc[lambda cells: ~(cells < 1)]).size:
        fault = "has no value" if np.isnan(bad.iloc[0]) else f"gives {bad.iloc[0]:g}, a fall of 100% or more,"
        raise InputError(f"{label} {fault} at {' and '.join(dims)} {bad.index.tolist()[0]}. {NOT_A_SCALE}")
    adult = scale.sel(age=slice(50, 100)).to_series().groupby("age").median().to_numpy()
    is_high = adult.size > 9 and adult.min() > 0 and (scale.ndim == 1 or adult.max() > 0.08)
    if is_high and (np.diff(np.log(adult)) > 0.03).mean() > 0.8:
        raise InputError(
            f"{label} rises with age as mortality does, so it seems to be a base table. {NOT_A_SCALE}"
        )
    return scale.rename("improvement").assign_attrs(title=title)
