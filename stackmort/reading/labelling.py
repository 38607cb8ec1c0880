"""The fourth step: which of a table's labels are the age, the year, the sex and the place."""

import re
from collections import Counter
from typing import NoReturn

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import intervals, is_age, is_aside
from stackmort.data.limits import require_within
from stackmort.data.words import listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.options import CELLS, WARNING, column_option, option
from stackmort.reading.schema import ROLES, Schema, holds, may_head
from stackmort.reading.sheet import NotATableError
from stackmort.reading.splitting import counts_up
from stackmort.reading.table import Label, Table
from stackmort.reading.unpivoting import SECTION, is_spelled_age
from stackmort.reading.values.numbers import is_number
from stackmort.reading.values.years import is_recent_year, other_period

COHORTS = (
    "holds cohort data: its years are years of birth, not calendar years. Give period data instead; at HMD "
    "those are Deaths_1x1.txt and Exposures_1x1.txt under Period data."
)
_MOST_TEXTS = 20_000
_HMD_TITLE = re.compile(
    r"(?i)(?:The |\d+\.)?(.+?) ?,\s*(?:Total Population,?\s*)?"
    r"(?:Deaths|Exposure to risk|Death rates|Population size)\s*\((?:period|Lexis|abridged|1-year|5-year)"
)


def label(table: Table, schema: Schema) -> Table:
    """Give the schema's roles to labels, and keep the rows that have them. Any other row is accounted for."""
    for role in schema.roles:
        if found := _by_heading(table, role) or (role in schema.axes and _by_contents(table, role, schema)):
            table.roles[role] = found
            table.labels.remove(found)
    for role in schema.axes:
        if role not in table.roles:
            _refuse(table, role)
    for role in table.roles.keys() - {"cohort", "draw"}:
        table = _with_role(table, role)
    block = table.block
    _require_whole_rows(table)
    table.footnotes = list(map(block.sheet.text, block.cells[table.rows[-1] + 1 :][:200]))
    if table.footnotes:
        block.sheet.note(
            f"notes below the table were left out ({runs(block.lines[table.rows[-1] + 1 :].tolist())})."
        )
    return table


def _by_heading(table: Table, role: str) -> Label | None:
    found = [one for one in table.labels if role in one.hints]
    if given := table.block.options.columns.get(role):
        found = [one for one in found if one.name in map(table.block.name, table.block.find(given))] or found
    for unlikely in ("code", "not_the_age", "age_at_entry"):
        found = [one for one in found if not vocabulary.says(_spaced(one.name), unlikely)] or found
    chosen = _only(table, role, [one for one in found if vocabulary.terms(role).match(one.name)] or found)
    if chosen and role == "age":
        _doubt_numbering(table, chosen)
    return chosen


def _spaced(name: str) -> str:
    """A name with ``AgeID`` as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def _doubt_numbering(table: Table, ages: Label) -> None:
    """Codes, and headings such as Pop1, Pop2 or R's X1, X2, count the age groups. Ages would start at 0."""
    texts = table.texts(ages)
    stem = texts[0].rstrip("0123456789")
    is_numbered = all(text.removeprefix(stem).lstrip("0") == str(n) for n, text in enumerate(texts, start=1))
    if (
        ages.across
        and is_numbered
        and words(stem)
        and not vocabulary.says(stem, "age")
        and table.block.options.check
    ):
        raise InputError(
            f"{table.sheet.label}: the headings {quote(texts[0])} to {quote(texts[-1])} number the columns, "
            "and do not say which ages are in each. Give a table that names its ages. Only if they are the "
            f"ages 1 to {len(texts)}, use --no-check."
        )
    if vocabulary.says(_spaced(ages.name), "code") and all(map(str.isdigit, texts)):
        table.sheet.note(
            f"{quote(ages.name)} is taken as the age in years. Check that it does not just number the age "
            "groups.",
            WARNING,
        )


def _by_contents(table: Table, role: str, schema: Schema) -> Label | None:
    """The label that can only have a role, whatever it is called. Bare numbers need the layout to agree."""
    is_alone = len(schema.axes) == 1 or any(
        one.across and one.hints for one in [*table.labels, *table.roles.values()]
    )
    found = []
    for one in table.labels:
        texts = table.texts(one)
        is_other = (
            one.across
            or one.hints
            or vocabulary.says(
                re.sub("^column .*", "", one.name), *{"sex", "place", "code", "duration", "year"} - {role}
            )
        )
        is_spelled = holds(texts, is_spelled_age)
        if role == "year":
            fits = holds(texts, is_recent_year) and (is_alone or re.match(f"{SECTION}|column ", one.name))
        elif role == "age" and len(schema.axes) == 1:
            # The numbers of rows count up too. They start at 0 or 1, under a header that leaves them bare.
            may_number = texts[0] == "1" or (texts[0] == "0" and one.name.startswith("column "))
            fits = is_spelled or (counts_up(texts) and not (may_number and len(table.block.headings)))
        else:
            fits = (role == "age" and is_spelled) or (
                (is_alone or one.name == SECTION) and holds(texts, ROLES[role][0])
            )
        found += [one] * bool(fits and not is_other)
    if role == "age":
        found = [one for one in found if holds(table.texts(one), is_age)] or found
        found = [one for one in found if not holds(table.texts(one), is_number)] or found
    if role == "year" and not found and is_recent_year(table.sheet.name):
        table.labels += (found := [Label.of("sheet", [table.sheet.name] * len(table.block.cells))])
    if chosen := _only(table, role, found):
        table.sheet.note(f"{quote(chosen.name)} is taken as the {role}.")
    return chosen


def _only(table: Table, role: str, found: list[Label]) -> Label | None:
    """One of some labels that say the same. Of ages, labels such as 85+ say more than their starts."""
    found = sorted(found, key=lambda one: -sum(not text.isdigit() for text in one.texts[:200]))
    rows, parse = table.rows[:: table.rows.size // 61 + 1], ROLES[role][0]
    readings = [[parse(one.texts[code]) for code in one.codes[rows]] for one in found if not one.across]
    if len({tuple(getattr(cell, "lower", cell) for cell in reading) for reading in readings}) < 2:
        return next(iter(found), None)
    # Beside the year, a column of dates also tells the counts of one year apart.
    sure = [
        one.name
        for one, reading in zip(found, readings, strict=False)
        if vocabulary.says(one.name, "age_attained")
        or {"start", "mid"} <= {getattr(x, "date", "") for x in reading}
    ]
    raise InputError(
        f"{table.sheet.label} has several columns that may be the {role}: "
        f"{listing(one.name for one in found)}. Choose one with {column_option(role, *sure[:1])}."
    )


def _refuse(table: Table, role: str) -> NoReturn:
    block, sheet = table.block, table.sheet
    if "cohort" in table.roles and role == "year":
        raise NotATableError(f"{sheet.label} {COHORTS}")
    for texts in [*block.headings, *block.cells[:300, :20].T]:
        if len(periods := [text for text in texts if other_period(text)]) > 1:
            raise NotATableError(
                f"{sheet.label} has periods, such as {quote(periods[0])}, that {other_period(periods[0])}. "
                "A forecast needs a figure for each single calendar year. Give the annual table."
            )
    named = [one for one in table.labels if may_head(one.name, role) and not one.across]
    held = "".join(
        f" {quote(one.name)} holds {quote(table.texts(one)[0])}, which is not {ROLES[role][1]}."
        for one in named[:1]
    )
    raise NotATableError(
        f"{sheet.label} has no column for the {role}, and no single {role}s across its header. Its columns "
        f"are {listing(map(block.name, range(len(block.names))), 12)}.{held} Name it with "
        f"{column_option(role)}, or {CELLS}."
    )


def _with_role(table: Table, role: str) -> Table:
    """Leave out totals, and lines of words. Any other row with numbers in it must have the role."""
    one, (parse, expected), block = table.roles[role], ROLES[role], table.block
    require_within(_MOST_TEXTS, len(texts := table.texts(one)), block.sheet.label, f"different {role}s")
    parsed = intervals(texts) if role == "age" else [len(text.split()) <= 5 and parse(text) for text in texts]
    aside = [text for text in texts if is_aside(text) and not (one.across and is_recent_year(text))]
    # People of unknown age stay until they are counted for the receipt.
    kept = {text for text, value in zip(texts, parsed, strict=True) if value} - {*aside}
    kept |= {text for text in aside if role == "age" and vocabulary.says(text, "unknown")}
    strange = {*texts} - kept - {*aside}
    bad = table.take(one, strange.__contains__)
    for other in [*table.roles.values(), *table.labels * (strange == {""})] if strange else ():
        bad = bad if other.across else bad.take(other, lambda text: not is_aside(text))
    for index in np.flatnonzero([is_number(cell.rstrip("%")) for cell in bad.cells[:100_000]])[:1]:
        text = one.texts[bad.spread(one)[index]]
        remedy = f"If the row is no part of the table, {CELLS}."
        if role == "age" and re.search(
            r"\d{4}-\d\d-\d\d|\d/\d+/\d|\d[-. ]+[A-Z][a-z]{2}\b|^[A-Z][a-z]{2}[-. ]+\d", text
        ):
            remedy = "A spreadsheet may have turned a group such as 1-4 into a date. Give the original file."
        elif not one.across and bad.rows[0] > table.take(one, kept.__contains__).rows.max(initial=-1):
            area = block.area.rstrip("0123456789") + str(
                block.sheet.row_numbers[block.sheet.lines == block.lines[bad.rows[0] - 1]][0]
            )
            remedy = f"If the table ends above it, use {option('cells', area)}."
        fault = f"{quote(text)} is not {expected}" if text else f"the {role} is empty"
        raise InputError(f"{bad.at(int(index))}: {fault}. {remedy}")
    if not kept - {*aside}:
        raise NotATableError(
            f"{block.sheet.label} has no {role}s, only {listing(texts)}. Give a table by {role}."
        )
    if aside:
        block.sheet.note(f"the numbers for {listing(aside, 4)} were left out.")
    return table.take(one, kept.__contains__)


def _require_whole_rows(table: Table) -> None:
    """A cell too few or too many moves the numbers after it into the wrong columns."""
    block, sheet = table.block, table.sheet
    named = [column for column in table.columns if block.names[column]] or [-1]
    lengths = sheet.lengths[np.searchsorted(sheet.lines, block.lines[table.rows])] - block.left
    for index in np.flatnonzero(lengths <= named[-1])[:1]:
        raise InputError(
            f"{block.at(table.rows[index])}: there are {lengths[index]} cells, but the header calls for "
            f"{named[-1] + 1}. The file may be cut short. If it is whole, {CELLS}."
        )
    for column in range(table.columns[0], len(block.names)):
        cells = block.cells[table.rows, column] if not block.names[column] else np.array([], dtype=object)
        # A whole column with no heading may come under the one before it.
        if cells.size and (table.is_wide or not all(cells)):
            for index in np.flatnonzero([*map(is_number, cells)])[:1]:
                raise InputError(
                    f"{block.at(table.rows[index])}: there are more cells than the header names; "
                    f"{quote(cells[index])} has no heading. A number with a separator in it needs quotation "
                    f"marks. If the cell is no part of the table, {CELLS}."
                )


def sexes(table: Table) -> Label | None:
    """The sex of each number, if a column or the headings give it. An empty text is one to leave out."""
    headings = " ".join(table.block.names[:50])
    named = [one for one in table.labels if is_sex(one)]
    for one in dict.fromkeys([*named, *table.labels]):
        texts = table.texts(one)
        if one in table.summed or (len(texts) > 12 and not one.across):
            continue
        if one.across:  # The sex may be one of several headings, and a lone letter may be a symbol.
            parts = {one.texts[one.codes[c]]: table.block.parts[c] for c in table.columns}
            said = [next(filter(vocabulary.sex_of, [text, *parts[text]]), "") for text in texts]
        meanings = dict(zip(texts, vocabulary.sexes_of(said if one.across else texts, headings), strict=True))
        found, strange = set(meanings.values()), [text for text in texts if not meanings[text]]
        has_both = {"male", "female"} <= found
        if one.across and (has_both or any(map(vocabulary.sex_in, texts))):
            # Beside one sex, a word that is not understood is more likely the other sex than everybody.
            known = {word for text in texts if meanings[text] for word in words(text)}
            meanings |= {
                x: "total" for x in strange if has_both or known >= {*words(vocabulary.without_quantity(x))}
            }
        elif one in named and found - {""}:
            # A text on as many rows as the others is a group of people. On a few, it is a slip.
            counts = Counter(one.texts[code] for code in table.codes(one).tolist())
            groups = {text for text in strange if text and counts[text] == max(counts.values())}
            if groups and not has_both:
                continue
            for text in strange:
                if text not in groups and not _is_no_sex(text):
                    fault = (
                        f"{quote(text)} is not a sex" if text else f"the column {quote(one.name)} is empty"
                    )
                    place = table.take(one, text.__eq__).at(0)
                    raise InputError(f"{place}: {fault}. Each row needs male, female or total.")
        elif one.across or strange or not (has_both or any(map(vocabulary.sex_in, texts))):
            continue
        if left_out := [text for text in texts if not meanings[text]]:
            table.sheet.note(f"not used, as of no known sex: {listing(left_out)}.")
        return one.translated(meanings.get)
    return None


def is_sex(one: Label) -> bool:
    """Whether a column is called the sex."""
    return "sex" in one.hints or vocabulary.says(one.name, "sex")


def _is_no_sex(text: str) -> bool:
    return is_aside(text) or text.lower() in ("u", "x", "other", "divers")


def sex_of_sheet(table: Table) -> str:
    """The sex that a sheet's name, its title or its file's name spells out."""
    sheet = table.sheet
    evidence = dict.fromkeys([*sheet_names(table), sheet.name], "the sheet's name")
    for text, basis in (
        evidence | {" ".join(table.block.title): "its title", sheet.file: "the file's name"}
    ).items():
        is_whole = text in evidence and vocabulary.TOTAL.match(vocabulary.without_quantity(text))
        if sex := vocabulary.sex_in(text) or "total" * bool(is_whole or "both sexes" in text.lower()):
            sheet.note(f"the sex is taken as {sex}, going by {basis}.")
            return sex
    return ""


def sheet_names(table: Table) -> list[str]:
    """A sheet's own name, and then those of the R lists that it is in."""
    path = table.sheet.name.rpartition("/")[2]
    return [re.sub(r"(?<=[A-Z])(?=Male|Female)", " ", name) for name in reversed(path.split("$"))]


def places(table: Table) -> dict[str, str]:
    """Whose data these are, by the kind of evidence, the best first."""
    title = _HMD_TITLE.match(" ".join(" ".join(table.block.title).split())[:300])
    found = {"title": title[1]} if title else {}
    for one in sorted(
        filter(is_place, table.labels),
        key=lambda one: (vocabulary.says(one.name, "code"), not vocabulary.says(one.name, "country")),
    ):
        text, *others = {words(text): text for text in table.texts(one)[::-1]}.values()
        if text and not others and not vocabulary.TOTAL.match(text):
            found[f"column {' '.join(words(one.name))}"] = text
    code = re.match(r"([A-Z]{3}[A-Z_]{0,5})\.[A-Z]", table.sheet.name.rpartition("/")[2] or table.sheet.file)
    return found | ({"file name": code[1]} if code else {})


def is_place(one: Label) -> bool:
    """Whether a column is called a country, a region or the like."""
    return vocabulary.says(one.name, "place")
