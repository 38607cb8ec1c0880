"""Which of a table's numbers are which quantity, for which sex."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

from stackmort.data import vocabulary
from stackmort.data.vocabulary import function_of, quantities_in, quantity_of, says, without
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.counts.life_tables import screen
from stackmort.reading.counts.part import Part
from stackmort.reading.labelling import COHORTS, sex_of_sheet, sexes, sheet_names
from stackmort.reading.options import NO_CHECK, QUANTITIES, WARNING
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import NotATableError, union
from stackmort.reading.splitting import is_remark
from stackmort.reading.table import Label, Table


def _require_calendar_years(table: Table) -> None:
    """Refuse weeks, and years of birth."""
    if any(vocabulary.WEEK.match(one.name) and table.texts(one)[1:] for one in table.labels):
        raise InputError(f"{table} is weekly, and weeks do not add up to years. Give the annual table.")
    if "cohort" in table.roles or "year" in table.options.columns:
        return
    title, names = table.title, " ".join(table.block.names[:50])
    is_hmd = re.search(
        r"(?i:\(cohort[ )]|cohort ?\d+x\d)|(?<![A-Za-z])c(Exposures|Mx|Deaths)_\dx", f"{title} {table}"
    )
    corner = f"{table.roles['age'].name} {table.texts(table.heading)[0]}"
    if is_hmd or (table.roles["year"].across and says(corner, "cohort")):
        raise NotATableError(f"{table} {COHORTS}")
    if says(without(title, "cohort_study"), "by_cohort") or any(
        map(vocabulary.COHORT_HEADING.match, table.block.title)
    ):
        if table.options.check and not says(without(f"{title} {names}", "not_calendar"), "calendar"):
            raise NotATableError(f"{table}, going by its title, {COHORTS} {NO_CHECK}")
        table.note(
            "it speaks of cohorts, but its years are taken as calendar years. Its ages may then be half a "
            "year off. Use a table by age during the year if there is one.",
            WARNING,
        )


COUNTS = Schema(("age", "year"), ("cohort",), _require_calendar_years)


def parts_in(tables: list[Table], declared: str) -> list[Part]:
    """The parts of one file. If the user `declared` it as a quantity, they are those of that quantity."""
    parts = [part for table in tables for part in _parts(table, declared)]
    parts = parts and screen(parts)
    if declared and len(held := {part.quantity for part in parts}) == 1 and declared not in held:
        if held != {""} and held | {declared} != {"exposure", "population"}:
            parts[0].note(f"it was given as {declared}, but seems to hold {held.pop()}.", WARNING)
        return [replace(part, quantity=declared) for part in parts]
    return [part for part in parts if declared in ("", part.quantity)]


def best_of(parts: list[Part]) -> list[Part]:
    """One part for each table, quantity and sex. What the user named comes first, and money last."""
    claims = {
        part: (
            part.quantity.replace("population", "exposure"),
            (part.is_named, bool(part.declared), not says(part.text, "amounts")),
        )
        for part in parts
    }
    highest = dict(sorted(claims.values())).items()
    alike = defaultdict(list)
    for part in parts:
        if claims[part] in highest:
            alike[part.block, part.quantity, part.sex].append(part)
    return [
        replace(some[0], rows=union(part.rows for part in some), columns=union(part.columns for part in some))
        for some in alike.values()
    ]


def _parts(table: Table, declared: str) -> Iterator[Part]:
    """A part for each sex and each text that says what some numbers are."""
    heading, block = table.heading, table.block
    given = {
        heading.texts[heading.codes[column]]: quantity
        for quantity in QUANTITIES
        for column in block.find(table.options.columns.get(quantity))
    }
    plain = [text for text in table.texts(heading) if text in given or not _is_derived(text)]
    measures = [text for text in plain if text in given or _kind(text)]
    values = [*filter(vocabulary.sex_of, plain)] or [*filter(vocabulary.VALUE.match, plain)] or plain
    if kept := measures or values * (not table.is_wide):
        table = table.take(heading, set(kept).__contains__)
    others = {*block.names} - {"", *table.options.where, *(block.names[c] for c in table.columns)}
    if unused := sorted(name for name in others if not says(name, "age", "year", "sex", "place")):
        table.note(f"not used: {listing(unused)}.")
    # Over one column, a heading such as "Life expectancy" may be only the table's subject.
    is_told = given or measures[1:] or quantity_of(subject := "".join(measures))
    source = heading if is_told else _source(table, subject)
    by_sex = sexes(table)
    kinds = {text: given.get(text) or _kind(text) for text in table.texts(source)}
    for sex, people in table.by(by_sex) if by_sex else [(sex_of_sheet(table), table)]:
        for text, numbers in people.by(source):
            if (sex or not by_sex) and (kinds[text] or not text):
                yield Part(
                    **vars(numbers),
                    quantity=kinds[text],
                    sex=sex,
                    text=text,
                    basis=f"the label {quote(text)}" if source in table.labels else source.name,
                    declared=declared,
                    is_named=text in given,
                    is_alone=len({*kinds.values(), ""}) < 3,
                    is_sex_guessed=not by_sex,
                )


def _kind(text: str) -> str:
    return quantity_of(text) or function_of(text)


def _is_derived(heading: str) -> bool:
    return says(without(heading, "whole_population"), "derived") or "%" in heading


def _source(table: Table, subject: str) -> Label:
    """A label that says row by row what the numbers are, or else the first text that says it of them all."""
    for one in table.labels:
        texts = table.texts(one)
        if one.across or one in table.summed or not 1 < len(texts) <= 40 or says(one.name, "grouping"):
            continue
        rests = (
            without(vocabulary.without_quantity(text), "value", "age_unit")
            for text in filter(quantity_of, texts)
        )
        if len({*map(_kind, texts), ""}) > 2 or not all(rest.strip("0123456789 ") for rest in rests):
            return one
    evidence = {
        subject: "its heading",
        table.title: "its title",
        # The notes under a title may speak of other quantities.
        " ".join(takewhile(lambda line: not is_remark([line]), table.block.title)): "its title",
        **dict.fromkeys(sheet_names(table), "the sheet's name"),
        " | ".join(table.constants()): "its labels",
        " ".join(one.name for one in table.roles.values()) * table.is_wide: "its header",
        " ".join(table.sheet.around): "its title",
    }
    for text, basis in evidence.items():
        function, mentioned = function_of(text), quantities_in(text)
        # A title may name a life table only as what the counts were collected for.
        is_purpose = not table.options.check or (function == "other" and not says(text, "imaginary"))
        if function and is_purpose and len(mentioned) == 1 and basis == "its title":
            text = mentioned[0]
        if function or len(mentioned) == 1 or ("name" in basis and quantity_of(text)):
            break
    else:
        text = quantity_of(table.sheet.file.rsplit(".", 1)[0])
        basis = "the file's name" if text else "your choice"
    return Label.of(basis, [text] * len(table.block.names), across=True)
