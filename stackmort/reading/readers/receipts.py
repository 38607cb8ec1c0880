"""Totals of a table of counts, for the user to tick against the source."""

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.grid import Grid
from stackmort.reading.readers.layout.series import Series
from stackmort.reading.readers.options import receipt
from stackmort.reading.readers.values.numbers import possible_marks, value_under
from stackmort.reading.readers.values.years import parse_year


def rows_used(used: list[Series]) -> list[str]:
    """How many rows of each table were read and used, and why the others were not."""
    notes = []
    for table in dict.fromkeys(series.table for series in used):
        read = int(table.sheet.cells[table.header.start :].any(axis=1).astype(bool).sum())
        count = len(set().union(*(series.block.rows.tolist() for series in used if series.table is table)))
        lines = {
            "read": read,
            "left out as totals, unknown ages, headings or notes": read - table.rows.found,
            "left out as of another sex, group or quantity": table.rows.found - count,
            "used": count,
        }
        notes += [
            receipt(f"Rows of {table.sheet.label} {what}", total) for what, total in lines.items() if total
        ]
    return notes


def deaths_counted(used: list[Series], stages: dict[str, dict[str, Grid]]) -> list[str]:
    """The deaths that each of some `stages` loses, from the first to the last. A key is the reason."""
    first, *_, last = stages.values()
    if "deaths" not in last:
        return []
    counted = np.nansum(last["deaths"].values[last["exposure"].values > 0])
    lines = {}
    if "deaths" in first:
        totals = [np.nansum(grids["deaths"].values) for grids in stages.values()]
        unknown = sum(_of_unknown_age(series) for series in used if series.quantity == "deaths")
        scale = totals[0] / (sum(np.nansum(s.grid.values) for s in used if s.quantity == "deaths") or 1)
        lines = {"Deaths in the file for these people": totals[0] + unknown * scale}
        lines["Deaths left out as of unknown age"] = unknown * scale
        lines |= {
            f"Deaths left out {why}": lost for why, lost in zip([*stages][1:], -np.diff(totals), strict=True)
        }
        lines["Deaths left out for lack of exposure"] = totals[-1] - counted
    notes = [receipt(what, total) for what, total in lines.items() if abs(total) > 0.005]
    lived = np.nansum(last["exposure"].values[~np.isnan(last["deaths"].values)])
    return [*notes, receipt("Deaths counted", counted), receipt("Person-years counted", lived)]


def _of_unknown_age(series: Series) -> float:
    """The deaths in the rows or columns for no age that otherwise have the labels of a series."""
    table, axes = series.table, series.table.axes
    cells, columns = table.rows.cells[series.block.rows], [value.index for value in series.block.columns]
    if axes.age is None:
        names = table.rows.names
        alike = (
            c for c in table.others if vocabulary.sex_in(names[c]) == vocabulary.sex_in(names[columns[0]])
        )
        found = cells[:, [c for c in alike if vocabulary.UNKNOWN.within(names[c])]]
    else:
        aside, values = table.rows.aside, {value.index for value in table.values}
        fixed = [
            c for c in range(cells.shape[1]) if c not in (*axes.keys, *values) and len(set(cells[:, c])) == 1
        ]
        rows = [
            row[columns]
            for row in aside[(aside[:, fixed] == cells[0, fixed]).all(axis=1)]
            if vocabulary.UNKNOWN.within(row[axes.age]) and (axes.year is None or parse_year(row[axes.year]))
        ]
        found = np.array(rows, dtype=object)
    # A mark before three digits is between thousands, unless the deaths at known ages have fractions.
    marks = possible_marks([*found.ravel(), *cells[:200, columns[0]]])
    sums = [np.nansum([value_under(mark, cell) for cell in found.ravel()]) for mark in marks]
    return float(min(sums) if np.nansum(series.grid.values % 1) else max(sums))
