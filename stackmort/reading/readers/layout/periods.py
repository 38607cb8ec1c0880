"""Tables whose years are not calendar years: years of birth, or longer or shorter periods."""

import datetime
import re
from collections import Counter

from stackmort.data import vocabulary
from stackmort.data.ages import parse_age
from stackmort.data.words import Synonyms, fold, quote
from stackmort.reading.readers.layout.header import Header
from stackmort.reading.readers.options import NO_CHECK, WARNING, ReadOptions
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet
from stackmort.reading.readers.values.years import is_part_of_year, parse_span, parse_year

_HMD_COHORT = re.compile(r"\(cohort[ )]|cohort ?\d+x\d+")
_COHORT_PHRASE = re.compile(
    r"\(cohort|\bby (birth )?cohort|by (year of birth|birth year)"
    r"|\bcohort (data|rates|mortality|death|exposure)"
)
_COHORT_FILE = re.compile(r"(^|[^A-Za-z])c(Exposures|Mx|Deaths)_\dx\d")
_COHORT_HEADING = Synonyms("cohort, birth cohort, birth year, year of birth")
_OTHER_YEARS = Synonyms(
    "year of birth, birth year, year of age, single year, one year, person year, life year"
)
_CALENDAR = Synonyms("and year, and period, and time, by year, calendar year, year of death, calendar years")
_PROJECTED = Synonyms("projected, projection, projections, forecast, forecasts")
_SPELLED = {2: "two", 3: "three", 5: "five", 10: "ten"}


def refuse_cohorts(
    sheet: Sheet, header: Header, options: ReadOptions, *, headed: bool, cells: list[tuple[str, str]]
) -> None:
    """Refuse years of birth. `headed` is whether a heading calls them so; `cells` are some (age, year)."""
    title = " ".join(header.title)
    if "year" in options.columns and header.find(options.columns["year"]):
        return
    stated = headed or _HMD_COHORT.search(fold(title)) or _COHORT_FILE.search(sheet.name or sheet.file)
    phrase = _COHORT_PHRASE.search(fold(title))
    if not (stated or phrase or any(map(_COHORT_HEADING.match, header.title))):
        return
    described = " ".join([title, *(header.name(column) for column in range(min(len(header.parts), 50)))])
    calendar = _CALENDAR.within(_OTHER_YEARS.remove(described)) or _are_unborn(described, cells)
    if stated or (options.check and not calendar):
        raise NotPeriodDataError(
            f"{sheet.label} holds cohort data{'' if stated else ', going by its title'}: its years are years "
            "of birth, not calendar years. Give period data instead; at HMD those are Deaths_1x1.txt and "
            f"Exposures_1x1.txt under Period data. {'' if stated else NO_CHECK}".strip()
        )
    if phrase and phrase[0].startswith("by"):
        sheet.notes.append(
            f"{WARNING}{sheet.label} is {quote(phrase[0])}, but its years are taken as calendar years. Its "
            "ages are then probably those reached by the end of the year, and about half a year off. Use a "
            "table by age during the year if there is one."
        )
    else:
        sheet.notes.append(f"{sheet.label} speaks of a cohort, but its years are taken as calendar years.")


def _are_unborn(described: str, cells: list[tuple[str, str]]) -> bool:
    """Whether counts would mostly be of years to come if their years were years of birth."""
    counted = set(vocabulary.quantities_in(described)) & {"deaths", "exposure", "population"}
    if not counted or _PROJECTED.within(described) or vocabulary.PROBABILITY.within(described):
        return False
    parsed = [(parse_age(age), parse_year(year)) for age, year in cells]
    reached = [age.lower + year.number for age, year in parsed if age and year]
    return 2 * sum(year > datetime.date.today().year for year in reached) > len(reached)


def refuse_other_periods(sheet: Sheet) -> None:
    """Give the reason why a sheet has no years, if it is that a row or a column lists other periods."""
    top = sheet.cells[:300, :100]
    for line in (*top[:30], *top.T[:10]):
        labels = [cell for cell in line if cell[:1].isalnum() and len(cell) < 30 and not cell.isdigit()]
        spans = [(cell, span) for cell in labels if (span := parse_span(cell))]
        parts = [cell for cell in labels if is_part_of_year(cell)]
        if len(spans) > 1:
            starts = {first for _, (first, _) in spans}
            # In 1995-2000, 2000-2005 the second year is where the next period starts.
            ends = {last for _, (_, last) in spans}
            shared = bool(starts & ends) or all((last - first) % 5 == 0 for _, (first, last) in spans)
            lengths = [last - first + (not shared) for _, (first, last) in spans]
            length = Counter(lengths).most_common(1)[0][0]
            fault = (
                "straddle two calendar years"
                if all(last == first + 1 for _, (first, last) in spans)
                else f"span {_SPELLED.get(length, length)} years"
            )
            raise NotPeriodDataError(
                f"{sheet.label} has periods, such as {quote(spans[0][0])}, that {fault}. A forecast needs a "
                "figure for each single calendar year. Give the annual table."
            )
        if len(parts) > 1:
            raise NotPeriodDataError(
                f"{sheet.label} has periods, such as {quote(parts[0])}, that are shorter than a year. Give a "
                "table by calendar year: each year's deaths added up, and its mid-year population."
            )
