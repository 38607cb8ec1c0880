"""The WHO Mortality Database, whose columns are numbered: Deaths1 to Deaths26, or Pop1 to Pop26."""

from dataclasses import replace

import numpy as np

from stackmort.data.ages import age_label
from stackmort.reading.readers.options import ReadOptions
from stackmort.reading.readers.sheet import Sheet

#: The first age in columns 2 to 25. Column 1 is all ages, and column 26 is those not known.
_STARTS = np.array([0, 1, 2, 3, 4, *range(5, 100, 5)])


def with_ages_named(sheet: Sheet, options: ReadOptions) -> Sheet:
    """Such a sheet with its age groups as headings, and any other sheet as it is."""
    names = list(sheet.cells[0]) if sheet.cells.size else []
    stem = "Pop" if "Pop1" in names else "Deaths"
    numbered = [f"{stem}{number}" for number in range(1, 27)]
    if not {"Frmat", *numbered} <= set(names):
        return sheet
    # Countries differ in their age groups, so those of the others must not count.
    kept = np.ones(len(sheet.cells), dtype=bool)
    for name, value in options.where.items():
        if name in names and (picked := sheet.cells[:, names.index(name)] == str(value)).any():
            kept[1:] &= picked[1:]
    counts = sheet.cells[kept][1:, [names.index(name) for name in numbered[1:25]]]
    # A group reaches to the next column that is filled.
    starts = np.column_stack([np.where(counts != "", _STARTS, np.inf), np.full(len(counts), np.inf)])
    ends = np.minimum.accumulate(starts[:, :0:-1], axis=1)[:, ::-1]
    groups = [
        [f"{stem} {age_label(start, end - start)}", *np.where(ends[:, column] == end, counts[:, column], "")]
        for column, start in enumerate(_STARTS)
        for end in np.unique(ends[counts[:, column] != "", column])
    ]
    labels = [c for c in range(names.index(numbered[0])) if "Frmat" not in names[c]]
    cells = np.column_stack([sheet.cells[kept][:, labels], *np.array(groups, dtype=object)])
    sheet.notes.append(f"{sheet.label}: {stem}2 to {stem}25 are taken as the WHO's ages 0 to 95+.")
    return replace(sheet, cells=cells, lines=sheet.lines[kept], lengths=np.full(len(cells), cells.shape[1]))
