"""The columns that divide a table's rows: by sex, by quantity, by place or by anything else."""

import re
from collections import Counter
from functools import partial

from stackmort.data import vocabulary
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.layout.table import Table, distinct
from stackmort.reading.readers.options import WARNING, ReadOptions
from stackmort.reading.readers.sheet import Cells, per_cell

_HMD_TITLE = re.compile(
    r"(.+?),\s*(?:Total Population,?\s*)?(?:Deaths|Exposure to risk|Death rates|Population size)\s*\("
    r"(?:period|Lexis|abridged|1-year|5-year)",
    re.IGNORECASE,
)


def measure_column(table: Table) -> Cells | None:
    """Each row's label, if a column says row by row which quantity the numbers are."""
    if any(value.quantity for value in table.values):
        return None
    for column in table.others:
        labels = distinct(table, column)
        if (
            column not in table.summed
            and 1 < len(labels) <= 30
            and not vocabulary.DERIVED.within(table.rows.names[column].replace("type", ""))
        ):
            quantities = [vocabulary.quantity_of(label) for label in labels]
            if len(set(quantities) - {""}) > 1 or (
                any(quantities) and table.rows.names[column] != "section" and all(quantities)
            ):
                if skipped := [
                    label for label, quantity in zip(labels, quantities, strict=True) if not quantity
                ]:
                    table.sheet.notes.append(
                        f"{table.sheet.label}: rows of {listing(skipped)} were left out."
                    )
                return table.rows.cells[:, column]
    return None


def sex_column(table: Table, options: ReadOptions) -> Cells | None:
    """Each row's sex, if a column gives it. An empty string marks a row to leave out."""
    given = table.header.find(options.columns["sex"]) if "sex" in options.columns else []
    named = given or [c for c in table.others if vocabulary.SEX.within(table.rows.names[c])]
    headings = " ".join(table.rows.names[:50])
    for column in [c for c in named if c in table.others] + table.others:
        if column in table.summed:
            continue
        labels = distinct(table, column)
        sexes = vocabulary.sexes_of(labels, headings) if len(labels) <= 12 else [""] * len(labels)
        spelled = all(sexes) and (any(map(vocabulary.sex_in, labels)) or {"male", "female"} <= set(sexes))
        if not (spelled or (column in named and any(sexes))):
            continue
        # A label on as many rows as the others is a group of people. On a few, it is a slip.
        counts = Counter(table.rows.cells[:, column])
        groups = {label for label, count in counts.items() if label and count == max(counts.values())}
        strange = [label for label, sex in zip(labels, sexes, strict=True) if not (sex or _is_unknown(label))]
        if strange and groups >= set(strange) and not {"male", "female"} <= set(sexes):
            continue
        for label, sex in zip(labels, sexes, strict=True):
            if sex:
                continue
            if label in strange and label not in groups:
                line = table.rows.lines[(table.rows.cells[:, column] == label).argmax()]
                heading = quote(table.rows.names[column])
                fault = f"{quote(label)} is not a sex" if label else f"the column {heading} is empty"
                raise InputError(f"{table.sheet.at(line)}: {fault}. Each row needs male, female or total.")
            table.sheet.notes.append(f"{table.sheet.label}: rows whose sex is {quote(label)} were left out.")
        if len(set(sexes)) == len(labels):
            table.others.remove(column)
        return per_cell(table.rows.cells[:, column], partial(vocabulary.sexes_of, headings=headings))
    for column in named:
        if column not in table.others:
            continue
        if len(labels := distinct(table, column)) > 1:
            table.coded_sexes.append(column)
        elif labels[0] and not any(key.startswith("where") for key in table.options_used):
            table.sheet.notes.append(
                f"{WARNING}{table.sheet.label} gives the sex as {quote(labels[0])}, which is not understood. "
                "Check that it is the sex you want."
            )
    return None


def _is_unknown(label: str) -> bool:
    return vocabulary.UNKNOWN.within(label) or label.lower() in ("u", "x", "other", "divers")


def find_places(table: Table) -> None:
    """Record whose data these are."""
    sheet = table.sheet
    if title := _HMD_TITLE.match(" ".join(" ".join(table.header.title).split())[:300]):
        table.places["title"] = re.sub(r"^(The |\d+\.)", "", title[1]).replace(" ,", ",").strip(" ,")
    for column in table.others:
        name = table.rows.names[column]
        if (
            vocabulary.PLACE.within(name)
            and len(labels := distinct(table, column)) == 1
            and labels[0]
            and not vocabulary.TOTAL.match(labels[0])
        ):
            table.places[f"column {' '.join(words(name))}"] = labels[0]
    if code := re.match(r"([A-Z]{3}[A-Z_]{0,5})\.[A-Z]", sheet.name.rpartition("/")[2] or sheet.file):
        table.places["file name"] = code[1]
