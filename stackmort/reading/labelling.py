"""The fourth step: which of a table's labels are the age, the year, the sex and the place."""

import re
from itertools import compress
from typing import NoReturn

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import intervals, is_age, is_aside
from stackmort.data.limits import require_within
from stackmort.data.vocabulary import says, sex_in
from stackmort.data.words import listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.options import CELLS, WARNING, column_option, option
from stackmort.reading.schema import ROLES, Schema, holds
from stackmort.reading.sheet import NotATableError, each_label
from stackmort.reading.splitting import counts_up
from stackmort.reading.table import Label, Table
from stackmort.reading.unpivoting import is_spelled_age
from stackmort.reading.values.numbers import is_number
from stackmort.reading.values.years import is_recent_year, other_period

COHORTS = (
    "holds cohort data: its years are years of birth, not calendar years. Give period data instead; at HMD "
    "those are Deaths_1x1.txt and Exposures_1x1.txt under Period data."
)
_MOST_TEXTS = 20_000
#: A label that is called one of these is not taken for anything else.
_NOT_FREE = {"sex", "place", "code", "duration", "year"}
_HMD_TITLE = re.compile(
    r"(?i)(?:The |\d+\.)?(.+?) ?,\s*(?:Total Population,?\s*)?"
    r"(?:Deaths|Exposure to risk|Death rates|Population size)\s*\((?:period|Lexis|abridged|1-year|5-year)"
)


def label(table: Table, schema: Schema) -> Table:
    """Give the schema's roles to labels, and keep the rows that have them. Any other row is accounted for."""
    for role in schema.roles:
        if found := _by_heading(table, role) or (role in schema.axes and _by_contents(table, role, schema)):
            table.roles[role] = one = _only(table, role, found)
            table.labels = [other for other in table.labels if other is not one]
            if not one.hints:
                table.note(f"{quote(one.name)} is taken as the {role}.")
    for role in schema.axes:
        if role not in table.roles:
            _refuse(table, role)
    if "age" in table.roles:
        _doubt_numbering(table, table.roles["age"])
    for role in [role for role in table.roles if role not in ("cohort", "draw")]:
        table = _with_role(table, role)
    _require_whole_rows(table)
    block, below = table.block, slice(table.rows[-1] + 1, None)
    table.footnotes = [*map(table.sheet.text, block.cells[below][:200])]
    if table.footnotes:
        table.note(f"notes below the table were left out ({runs(block.lines[below].tolist())}).")
    return table


def _by_heading(table: Table, role: str) -> list[Label]:
    """The labels that are called a role: the one that the user named, or else the likeliest."""
    found = [one for one in table.labels if role in one.hints]
    given = [*map(table.block.name, table.block.find(table.options.columns.get(role)))]
    found = [one for one in found if one.name in given] or found
    for unlikely in ("code", "not_the_age", "age_at_entry"):
        found = [one for one in found if not says(one.name, unlikely)] or found
    return [one for one in found if vocabulary.terms(role).match(one.name)] or found


def _by_contents(table: Table, role: str, schema: Schema) -> list[Label]:
    """The labels that can only have a role, by any name. Bare numbers need the layout to agree."""
    free = {
        one: table.texts(one)
        for one in table.labels
        if not (one.across or one.hints or says(re.sub("^column .*", "", one.name), *_NOT_FREE - {role}))
    }
    # The numbers are by one more label if the others run across the header.
    is_alone = not schema.axes[1:] or any(
        one.across for one in [*table.labels, *table.roles.values()] if one.hints
    )
    if role == "age" and (spelled := [one for one in free if holds(free[one], is_spelled_age)]):
        return spelled
    if schema.axes == ("age",):
        # The numbers of rows count up too. They start at 0 or 1, under a header that leaves them bare.
        numbered = [one for one in free if re.match("1 |0 column ", f"{free[one][0]} {one.name}")]
        return [
            one
            for one in free
            if counts_up(free[one]) and not (one in numbered and table.block.headings.size)
        ]
    parse, bare = (is_recent_year, "section|column ") if role == "year" else (ROLES[role][0], "section")
    found = [one for one in free if (is_alone or re.match(bare, one.name)) and holds(free[one], parse)]
    if not found and role == "year" and is_recent_year(table.sheet.name):
        return [Label.of("sheet", [table.sheet.name] * len(table.block.cells))]
    return [one for one in found if role == "age" and holds(free[one], is_age)] or found


def _only(table: Table, role: str, found: list[Label]) -> Label:
    """One of some labels that say the same. Labels such as 85+ or 1 July 2020 say more than their numbers."""
    rows, parse = table.rows[:: table.rows.size // 61 + 1], ROLES[role][0]
    readings = ((parse(one.texts[code]) for code in one.codes[rows]) for one in found if not one.across)
    numbers = {tuple(getattr(x, "lower", getattr(x, "number", x)) for x in reading) for reading in readings}
    if len(numbers) > 1:
        sure = [one.name for one in found if says(one.name, "age_attained")]
        raise InputError(
            f"{table} has several columns that may be the {role}: {listing(one.name for one in found)}. "
            f"Choose one with {column_option(role, *sure[:1])}."
        )
    return min(found, key=lambda one: all(map(str.isdigit, table.texts(one))))


def _doubt_numbering(table: Table, ages: Label) -> None:
    """Codes, and headings such as Pop1, Pop2 or R's X1, X2, count the age groups. Ages would start at 0."""
    texts = table.texts(ages)
    stem = texts[0].rstrip("0123456789")
    is_numbered = all(text.removeprefix(stem).lstrip("0") == str(n) for n, text in enumerate(texts, start=1))
    if ages.across and is_numbered and words(stem) and not says(stem, "age") and table.options.check:
        raise InputError(
            f"{table}: the headings {listing(texts, 3)} number the columns, and do not say which ages are in "
            "each. Give a table that names its ages. Only if these numbers are the ages, use --no-check."
        )
    if ages.hints and says(ages.name, "code") and all(map(str.isdigit, texts)):
        table.note(
            f"{quote(ages.name)} is taken as the age in years. Check that it does not just number the age "
            "groups.",
            WARNING,
        )


def _refuse(table: Table, role: str) -> NoReturn:
    block = table.block
    if "cohort" in table.roles and role == "year":
        raise NotATableError(f"{table} {COHORTS}")
    for texts in [*block.headings, *block.cells[:300, :20].T]:
        if (periods := [*filter(other_period, texts)])[1:]:
            raise NotATableError(
                f"{table} has periods, such as {quote(periods[0])}, that {other_period(periods[0])}. A "
                "forecast needs a figure for each single calendar year. Give the annual table."
            )
    raise NotATableError(
        f"{table} has no column for the {role}, and no single {role}s across its header. Its columns are "
        f"{listing(map(block.name, range(len(block.names))), 12)}. If one holds {ROLES[role][1]}, "
        f"name it with {column_option(role)}, or {CELLS}."
    )


def _with_role(table: Table, role: str) -> Table:
    """Leave out totals, and lines of words. Any other row with numbers in it must have the role."""
    one, (parse, expected) = table.roles[role], ROLES[role]
    require_within(_MOST_TEXTS, len(texts := table.texts(one)), str(table), f"different {role}s")
    parsed = intervals(texts) if role == "age" else [len(text.split()) <= 5 and parse(text) for text in texts]
    aside = [text for text in texts if is_aside(text) and not (one.across and is_recent_year(text))]
    kept = {*compress(texts, parsed)}.difference(aside)
    if strange := {*texts}.difference(kept, aside):
        bad = table.take(one, strange.__contains__)
        for other in [*table.roles.values(), *table.labels * (strange == {""})]:
            bad = bad if other.across else bad.take(other, lambda text: not is_aside(text))
        for index in np.flatnonzero([is_number(cell.rstrip("%")) for cell in bad.cells[:100_000]]):
            text = one.texts[bad.spread(one)[index]]
            remedy = f"If the row is no part of the table, {CELLS}."
            if re.search(r"\d{4}-\d\d-\d\d|\d/\d+/\d|\d[-. ]+[A-Z][a-z]{2}\b|^[A-Z][a-z]{2}[-. ]+\d", text):
                remedy = (
                    "A spreadsheet may have turned a group such as 1-4 into a date. Give the original file."
                )
            elif bad.rows[0] > table.take(one, kept.__contains__).rows.max(initial=-1):
                end = table.sheet.row_numbers[table.sheet.lines < table.block.lines[bad.rows[0]]].max(
                    initial=1
                )
                area = re.sub(r"\d+$", str(end), table.block.area)
                remedy = f"If the table ends above it, use {option('cells', area)}."
            fault = f"{quote(text)} is not {expected}" if text else f"the {role} is empty"
            raise InputError(f"{bad.at(index)}: {fault}. {remedy}")
    if not kept:
        raise NotATableError(f"{table} has no {role}s, only {listing(texts)}. Give a table by {role}.")
    if aside:
        table.note(f"the numbers for {listing(aside, 4)} were left out.")
    # People of unknown age stay until they are counted for the receipt.
    kept.update(text for text in aside if role == "age" and says(text, "unknown"))
    return table.take(one, kept.__contains__)


def _require_whole_rows(table: Table) -> None:
    """A cell too few or too many moves the numbers after it into the wrong columns."""
    block, sheet = table.block, table.sheet
    width = max((column + 1 for column in table.columns if block.names[column]), default=0)
    lengths = sheet.lengths[sheet.lines.searchsorted(block.lines[table.rows])] - block.left
    for index in np.flatnonzero(lengths < width):
        raise InputError(
            f"{block.at(table.rows[index])}: there are {lengths[index]} cells, but the header calls for "
            f"{width}. The file may be cut short. If it is whole, {CELLS}."
        )
    unnamed = [column for column, name in enumerate(block.names) if not name and column >= table.columns[0]]
    for cells in block.cells[:, unnamed][table.rows].T:
        # A whole column with no heading may come under the one before it.
        for index in np.flatnonzero(each_label(cells, is_number) & (table.is_wide or not all(cells))):
            raise InputError(
                f"{block.at(table.rows[index])}: there are more cells than the header names; "
                f"{quote(cells[index])} has no heading. A number with a separator in it needs quotation "
                f"marks. If the cell is no part of the table, {CELLS}."
            )


def sexes(table: Table) -> Label | None:
    """The sex of each number, if a column or the headings give it. An empty text is one to leave out."""
    for one in sorted(table.labels, key=is_sex, reverse=True):
        texts = table.texts(one)
        if one in table.summed or (len(texts) > 12 and not one.across):
            continue
        signs = [_sign_of_sex(table, text) for text in texts] if one is table.heading else texts
        meanings = dict(zip(texts, vocabulary.sexes_of(signs, " ".join(table.block.names[:50])), strict=True))
        strange = [text for text in texts if not meanings[text]]
        has_both = {"male", "female"} <= {*meanings.values()}
        is_so = has_both or any(map(sex_in, texts))
        if one.across:
            is_so = not {"male", "female"}.isdisjoint(meanings.values())
            # Beside one sex, a word that is not understood is more likely the other sex than everybody.
            known = {word for text in texts if meanings[text] for word in words(text)}
            meanings |= {
                x: "total" for x in strange if has_both or known >= {*words(vocabulary.without_quantity(x))}
            }
        elif is_sex(one):
            is_so = strange != texts and all(is_aside(x) or vocabulary.NO_SEX.match(x) for x in strange)
        elif strange:
            continue
        if is_so:
            if left_out := [text for text in texts if not meanings[text]]:
                table.note(f"not used, as of no known sex: {listing(left_out)}.")
            return one.translated(meanings.get)
    return None


def _sign_of_sex(table: Table, text: str) -> str:
    """The part of a column's headings that may be its sex, such as an F under a long heading."""
    # A letter that the user had to explain is a symbol for the quantity, as M is for rates.
    if len(text) == 1 and text in table.options.columns.values():
        return ""
    parts = table.block.parts[(table.heading.codes == table.heading.texts.index(text)).argmax()]
    return text if sex_in(text) else next(filter(vocabulary.sex_of, parts[::-1]), text)


def is_sex(one: Label) -> bool:
    """Whether a column is called the sex."""
    return "sex" in one.hints or says(one.name, "sex")


def sex_of_sheet(table: Table) -> str:
    """The sex that a sheet's name, its title or its file's name spells out."""
    names = [*sheet_names(table), table.sheet.name]
    for text in [*names, table.title, table.sheet.file]:
        is_whole = text in names and vocabulary.TOTAL.match(vocabulary.without_quantity(text))
        if sex := sex_in(text) or "total" * (
            is_whole or bool(re.search(r"(?i)both sexes|x1\), total", text))
        ):
            table.note(f"the sex is taken as {sex}, going by {quote(text)}.")
            return sex
    return ""


def sheet_names(table: Table) -> list[str]:
    """A sheet's own name, and then those of the R lists that it is in."""
    path = table.sheet.name.rpartition("/")[2]
    return [re.sub(r"(?<=[A-Z])(?=Male|Female)", " ", name) for name in reversed(path.split("$"))]


def places(table: Table) -> dict[str, str]:
    """Whose data these are, by the kind of evidence, the best first."""
    title = _HMD_TITLE.match(" ".join(table.title[:400].split()))
    found = {"title": title[1]} if title else {}
    for one in sorted(
        filter(is_place, table.labels), key=lambda one: says(one.name, "code") - says(one.name, "country") / 2
    ):
        text, *others = {words(text): text for text in table.texts(one)[::-1]}.values()
        if text and not others and not vocabulary.TOTAL.match(text):
            found[f"column {words(one.name)}"] = text
    code = re.match(r"(?:.*/)?([A-Z]{3}[A-Z_]{0,5})\.[A-Z]", table.sheet.name or table.sheet.file)
    return found | ({"file name": code[1]} if code else {})


def is_place(one: Label) -> bool:
    """Whether a column is called a country, a region or the like."""
    return says(one.name, "place")
