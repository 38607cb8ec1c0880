"""Which of a table's numbers are which quantity, for which sex."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property

from stackmort.data import vocabulary
from stackmort.data.ages import parse_age
from stackmort.data.words import fold, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.counts.life_tables import Measure, screen
from stackmort.reading.labelling import COHORTS, is_place, is_sex, places, sex_of_sheet, sexes, sheet_names
from stackmort.reading.options import NO_CHECK, QUANTITIES, WARNING, column_option
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import NotATableError
from stackmort.reading.table import Label, Table
from stackmort.reading.values.years import parse_year

COUNTS = Schema(("age", "year"), ("cohort",))

_COHORT_STATED = re.compile(r"(?i:\(cohort[ )]|cohort ?\d+x\d+)|(?<![A-Za-z])c(Exposures|Mx|Deaths)_\dx\d")
_COHORT_PHRASE = re.compile(
    r"\(cohort|\bby (birth )?cohort|by (year of birth|birth year)"
    r"|\bcohort (data|rates|mortality|death|exposure)"
)


@dataclass(eq=False)
class Part:
    """The numbers of one quantity for one sex. Either is empty if the file does not say."""

    table: Table
    quantity: str
    sex: str
    #: The first of the texts that show the quantity.
    measure: Measure
    #: The quantity that the user says the file holds.
    declared: str
    is_sex_guessed: bool

    @property
    def label(self) -> str:
        return self.table.sheet.label

    @cached_property
    def places(self) -> dict[str, str]:
        return places(self.table)

    @property
    def is_hmd(self) -> bool:
        """Whether it has the title or the very layout of the Human Mortality Database."""
        names = " ".join(self.table.block.names)
        return "title" in self.places or (
            self.table.sheet.separator == " " and bool(re.fullmatch("Year Age .*Female Male Total", names))
        )


def parts_in(tables: list[Table], declared: str) -> list[Part]:
    """The parts of one file's tables. Those that hold something else are passed over, if any is left."""
    measures, refusals = [], []
    for table in tables:
        try:
            _require_calendar_years(table)
            measures += _measures(table)
        except NotATableError as refusal:
            refusals.append(refusal)
    if not measures:
        raise refusals[0]
    measures = screen(measures, declared)
    measures[0].table.sheet.notes += [f"Passed over: {str(error).partition('. ')[0]}." for error in refusals]
    parts = []
    for table in dict.fromkeys(measure.table for measure in measures):
        own = _as_declared([measure for measure in measures if measure.table is table], declared)
        if not own:
            continue
        table = table.take(own[0].source, {measure.text for measure in own}.__contains__)
        _note_unused(table, own)
        by_sex = sexes(table)
        guess = "" if by_sex else sex_of_sheet(table)
        for sex, some in table.by(by_sex) if by_sex else [(guess, table)]:
            quantities = own[0].source.translated({measure.text: measure.quantity for measure in own}.get)
            for quantity, numbers in some.by(quantities) if sex or not by_sex else ():
                first = next(measure for measure in own if measure.text == numbers.texts(measure.source)[0])
                parts.append(Part(numbers, quantity, sex, first, declared, bool(guess)))
    return parts


def _measures(table: Table) -> list[Measure]:
    """What the headings, a label or else the sheet as a whole call the numbers."""
    block, heading = table.block, table.heading
    given = {
        heading.texts[heading.codes[column]]: quantity
        for quantity in QUANTITIES
        if quantity in block.options.columns
        for column in block.find(block.options.columns[quantity])
        if column in table.columns
    }
    plain = [text for text in table.texts(heading) if text in given or not _is_derived(text)]
    named = [
        text
        for text in plain
        if text in given or vocabulary.quantity_of(text) or vocabulary.function_of(text)
    ]
    by_rows = next((one for one in table.labels if not one.across and _names_measures(table, one)), None)
    # Where the rows say what they hold, the heading of the one column of numbers is the table's subject.
    if given or (named and not (by_rows and len(plain) == 1 and not vocabulary.quantity_of(plain[0]))):
        taken = {*given.values()} | (
            {"exposure", "population"} if {"exposure", "population"} & {*given.values()} else set()
        )
        texts = [text for text in named if text in given or vocabulary.quantity_of(text) not in taken]
        texts = [text for text in texts if text in given or not vocabulary.says(text, "amounts")] or texts
        return [
            Measure(table, heading, text, f"the label {quote(text)}", given.get(text, "")) for text in texts
        ]
    if not table.is_wide:
        plain = plain or table.texts(heading)
        by_sex = [text for text in plain if vocabulary.sex_of(text)]
        chosen = by_sex or [text for text in plain if vocabulary.VALUE.match(text)] or plain
        if chosen[1:] and not by_sex:
            raise NotATableError(
                f"{block.sheet.label} does not say which column holds deaths, exposure, population or rates. "
                f"Beside the age and year it has {listing(plain, 12)}. Name them with "
                f"{column_option('deaths')} and likewise for the others."
            )
        table = table.take(heading, chosen.__contains__)
    if by_rows:
        return [Measure(table, by_rows, text, f"the label {quote(text)}") for text in table.texts(by_rows)]
    evidence = {
        " ".join(block.title): "its title",
        **dict.fromkeys(sheet_names(table), "the sheet's name"),
        " | ".join(table.constants()): "its labels",
        " ".join(one.name for one in table.roles.values()) * table.is_wide: "its header",
        " ".join(block.sheet.around): "its title",
        block.sheet.file.rpartition(".")[0] or block.sheet.file: "the file's name",
    }
    for text, basis in evidence.items():
        is_told = (
            vocabulary.quantity_of(text)
            if basis.endswith("name")
            else len(vocabulary.quantities_in(text)) == 1
        )
        if is_told or (vocabulary.function_of(text) and basis != "the file's name"):
            break
    else:
        text = basis = ""
    return [Measure(table, Label.of("", [text] * len(block.names), across=True), text, basis)]


def _is_derived(heading: str) -> bool:
    return vocabulary.says(vocabulary.without(heading, "whole_population"), "derived") or "%" in heading


def _names_measures(table: Table, one: Label) -> bool:
    """Whether a label says row by row what the numbers are, and is not a list of causes or of people."""
    texts = table.texts(one)
    if one in table.summed or not 1 < len(texts) <= 40 or vocabulary.says(one.name, "grouping"):
        return False
    kinds = [vocabulary.quantity_of(text) or vocabulary.function_of(text) for text in texts]
    is_outright = any(
        vocabulary.quantity_of(text)
        and not vocabulary.without(vocabulary.without_quantity(text), "value", "age_unit").strip(
            "0123456789 "
        )
        for text in texts
    )
    return len({*kinds} - {""}) > 1 or is_outright


def _as_declared(measures: list[Measure], declared: str) -> list[Measure]:
    """Keep the quantity that the user asked this table for, or give its only quantity that name."""
    held = {measure.quantity for measure in measures}
    if declared and declared not in held and len(held) == 1:
        if (seen := held.pop()) and {seen, declared} != {"exposure", "population"}:
            measures[0].table.sheet.note(f"it was given as {declared}, but seems to hold {seen}.", WARNING)
        for measure in measures:
            measure.quantity, measure.basis = declared, "your choice"
    return [measure for measure in measures if declared in ("", measure.quantity)]


def _note_unused(table: Table, measures: list[Measure]) -> None:
    sheet, source, options = table.sheet, measures[0].source, table.block.options
    left_out = [text for text in measures[0].table.texts(source) if text not in table.texts(source)]
    spare = [one for one in table.labels if not (one.across or one is source or is_place(one) or is_sex(one))]
    if unused := [
        *left_out,
        *(one.name for one in spare if any(one.texts) and one.name not in options.where),
    ]:
        sheet.note(f"not used: {listing(unused)}.")
    for measure in measures:
        is_unsettled = not (
            measure.chosen or options.rates_per or any(one.quantity == "deaths" for one in measures)
        )
        if words(measure.text) == ("mortality",) and is_unsettled and not (measure.profile % 1).any():
            raise InputError(
                f"{sheet.label}: {quote(measure.text)} holds whole numbers, which may be deaths or rates. "
                f"For deaths, use {column_option('deaths', measure.text)}. For rates, give --rates-per."
            )
    for one in filter(is_sex, table.labels):
        if (
            len(texts := table.texts(one)) == 1
            and texts[0]
            and not vocabulary.sex_of(texts[0])
            and not options.where
        ):
            sheet.note(f"it gives the sex as {quote(texts[0])}, which is not understood. Check it.", WARNING)


def _require_calendar_years(table: Table) -> None:
    """Refuse weeks, and years of birth."""
    block, sheet = table.block, table.sheet
    for one in table.labels:
        if vocabulary.WEEK.match(one.name) and table.texts(one)[1:]:
            raise InputError(
                f"{sheet.label} is weekly, and weeks do not add up to calendar years. Give the annual table."
            )
    if "cohort" in table.roles or "year" in block.options.columns:
        return
    title = " ".join(block.title)
    corner = " ".join([table.roles["age"].name, *table.texts(table.heading)[:1]]) * table.roles["year"].across
    if _COHORT_STATED.search(f"{title} {sheet.name or sheet.file}") or vocabulary.says(corner, "cohort"):
        raise NotATableError(f"{sheet.label} {COHORTS}")
    phrase = _COHORT_PHRASE.search(fold(title))
    if not (phrase or any(map(vocabulary.COHORT_HEADING.match, block.title))):
        return
    described = " ".join([title, *block.names[:50]])
    ages = [age.lower for age in map(parse_age, table.texts(table.roles["age"])) if age]
    years = [year.number for year in map(parse_year, table.texts(table.roles["year"])) if year]
    # As years of birth, they would mostly be counts of years to come.
    is_unborn = sum(ages) / len(ages) + sum(years) / len(years) > datetime.date.today().year
    is_unborn &= bool({*vocabulary.quantities_in(described)} - {"rates"}) and not vocabulary.says(
        described, "projected"
    )
    if block.options.check and not (
        is_unborn or vocabulary.says(vocabulary.without(described, "not_calendar"), "calendar")
    ):
        raise NotATableError(f"{sheet.label}, going by its title, {COHORTS} {NO_CHECK}")
    if phrase and phrase[0].startswith("by"):
        sheet.note(
            f"it is {quote(phrase[0])}, but its years are taken as calendar years. Its ages are then "
            "probably about half a year off. Use a table by age during the year if there is one.",
            WARNING,
        )
