"""Tables that follow a published convention: SDMX-CSV, Eurostat's TSV and the WHO Mortality Database."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from stackmort.data.ages import age_label
from stackmort.reading.sheet import Cells, Mask, Sheet, each_label

#: The first age in the WHO's columns 2 to 25. Column 1 is all ages, and column 26 is those not known.
_WHO_STARTS = np.array([0, 1, 2, 3, 4, *range(5, 100, 5)])
_ABOUT_THE_FLOW = re.compile(r"DATAFLOW|STRUCTURE.*|ACTION|SERIES_KEY|OBS_KEY|LAST UPDATE")


def spelled_out(sheet: Sheet, where: Mapping[str, object]) -> Sheet:
    """Such a table with plain headings and a column for each label, and any other sheet as it is."""
    names = sheet.cells[:1].ravel().tolist() or [""]
    codes = [name.partition(":")[0] for name in names]
    if re.fullmatch(r"DATAFLOW|STRUCTURE(\[.\])?", codes[0]) and "OBS_VALUE" in codes:
        return _sdmx(sheet, codes)
    if "Frmat" in names and {"Deaths26", "Pop26"} & {*names}:
        return _who(sheet, names, where)
    if "\\" in names[0] and 0 < (count := names[0].count(",")) < 20:
        # Eurostat packs the labels of a row into its first cell, under ``unit,sex,age,geo\TIME_PERIOD``.
        keys = [
            (cell.partition("\\")[0].split(",") + [""] * count)[: count + 1] for cell in sheet.cells[:, 0]
        ]
        return _with(sheet, [np.array(keys, dtype=object), sheet.cells[:, 1:]])
    return sheet


def _with(sheet: Sheet, columns: list[Cells], kept: Mask | slice = slice(None)) -> Sheet:
    cells = np.column_stack(columns)
    lengths = sheet.lengths[kept] + cells.shape[1] - sheet.cells.shape[1]
    numbers = np.arange(cells.shape[1]) + 1
    return replace(sheet, cells=cells, lines=sheet.lines[kept], lengths=lengths, column_numbers=numbers)


def _sdmx(sheet: Sheet, codes: list[str]) -> Sheet:
    """A column for each dimension, in the form ``code: name``, and then the unit and the observation."""
    cells, value = sheet.cells, codes.index("OBS_VALUE")
    # A row whose action is D says that an observation was deleted.
    kept = cells[:, codes.index("ACTION")] != "D" if "ACTION" in codes else slice(None)
    cells, columns = cells[kept], []
    first = 1 + max(position for position, code in enumerate(codes) if _ABOUT_THE_FLOW.fullmatch(code))
    # With the option labels=name, each column of codes is followed by one of their names.
    step = 1 + ("STRUCTURE_NAME" in codes)
    for position in [*range(first), *range(first, len(codes) + 1 - step, step)]:
        code, column = codes[position], cells[:, position]
        if code == "UNIT_MULT":
            powers = each_label(column[1:], lambda cell: f"(times 10^{cell.split(':')[0] or 0})", object)
            columns.append(np.append(np.array("unit", object), powers))
        elif first <= position < value or re.match("DATAFLOW|STRUCTURE_|UNIT", code):
            # Eurostat writes no space after the colon.
            column = each_label(
                column, partial(re.compile(r"^([\w+-]+):(?!\d\d(:|$)) ?").sub, r"\1: "), object
            )
            is_named = step == 2 and position >= first and all(cells[:, position + 1])
            columns.append(column + ": " + cells[:, position + 1] if is_named else column)
    observations = np.append(np.array("value", object), cells[1:, value])
    return _with(sheet, [*columns, observations], kept)


def _who(sheet: Sheet, names: list[str], where: Mapping[str, object]) -> Sheet:
    """The WHO numbers its columns, as Deaths1 to Deaths26. A group reaches to the next that is filled."""
    stem = "Pop" if "Pop26" in names else "Deaths"
    # Countries differ in their age groups, so those of the others must not count.
    kept = np.ones(len(sheet.cells), dtype=bool)
    for name in where.keys() & names:
        if (picked := sheet.cells[:, names.index(name)] == str(where[name])).any():
            kept[1:] &= picked[1:]
    first = names.index(f"{stem}26") - 25
    counts = sheet.cells[kept][1:, first + 1 : first + 25]
    starts = np.column_stack([np.where(counts != "", _WHO_STARTS, np.inf), np.full(len(counts), np.inf)])
    ends = np.minimum.accumulate(starts[:, :0:-1], axis=1)[:, ::-1]
    groups = [
        [f"{stem} {age_label(start, end - start)}", *np.where(ends[:, column] == end, counts[:, column], "")]
        for column, start in enumerate(_WHO_STARTS)
        for end in np.unique(ends[counts[:, column] != "", column])
    ]
    labels = [column for column in range(first) if "Frmat" not in names[column]]
    sheet.note(f"{stem}2 to {stem}25 are taken as the WHO's ages 0 to 95+.")
    return _with(sheet, [sheet.cells[kept][:, labels], *np.array(groups, dtype=object)], kept)
