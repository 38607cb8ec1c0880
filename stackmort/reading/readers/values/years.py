"""Year labels, such as ``1990``, ``X1990``, ``1925+`` and ``31.12.2020``."""

import re
from functools import lru_cache
from typing import NamedTuple

from stackmort.data import vocabulary
from stackmort.data.words import Synonyms, bare_label

DAYS = {"start": "1 January", "mid": "mid-year", "end": "31 December"}
_DATES = {(1, 1): "start", (12, 31): "end", (6, 30): "mid", (1, 7): "mid"}
_PARTIAL = Synonyms("partial, incomplete, to date, ytd")


class Year(NamedTuple):
    """What a year's label says."""

    number: int
    before_change: bool = False
    """HMD counts a population twice when its territory changes, as ``1925-`` and ``1925+``."""
    date: str = ""
    """start, mid or end; or "other" for any other day."""
    partial: bool = False


@lru_cache(maxsize=4096)
def parse_year(label: str) -> Year | None:
    """Read one label. None means that it is not one calendar year."""
    if len(label) > 80:
        return None
    text = re.sub(r"(?:[ t]00:00(?::00)?|\.0+|jj00)$", "", bare_label(label))
    if re.fullmatch(r"[12][,. ']\d{3}", text):
        text = text[0] + text[2:]
    numbers = re.findall(r"\d+", text)
    years = [int(number) for number in numbers if len(number) == 4 and int(number) >= 1000]
    small = sorted(int(number) for number in numbers if len(number) <= 2)
    if len(years) != 1 or len(numbers) != 1 + len(small) or text.startswith("-"):
        return None
    date = vocabulary.date_in(text) if not text.isdigit() else ""
    if not date and vocabulary.OTHER_MONTHS.within(text) and len(small) == 1:
        date = "other"
    if len(small) == 2 and re.search(r"\d[-./]\d\d?[-./]\d", text):
        date = _DATES.get((small[0], small[1]), "other")
    elif small and not (len(small) == 1 and date):
        return None
    return Year(years[0], re.fullmatch(r"\d{4}-", text) is not None, date, _PARTIAL.within(text))


def parse_span(label: str) -> tuple[int, int] | None:
    """The two years in a label such as ``1995-2000``, ``X1995.2000`` or ``2018/20``."""
    ends = re.fullmatch(r"x?([12]\d{3}) ?(?:[-/_]|to|\.(?=\d{4})) ?(\d{4}|\d\d)", bare_label(label))
    if not ends:
        return None
    first, last = int(ends[1]), int(ends[2])
    last = first + (last - first) % 100 if last < 100 else last
    return (first, last) if 0 < last - first <= 20 and first >= 1500 else None


def is_part_of_year(label: str) -> bool:
    """Whether a label is a quarter, a month or a week, such as ``2020Q1``, ``2020-07`` or ``2020-W09``."""
    return re.fullmatch(r"[12]\d{3} ?(-?(q|k|t|m|w|kw|mm)\d\d?|-(0\d|1[012]))", bare_label(label)) is not None


def is_recent_year(label: str) -> bool:
    """Whether a label that nothing announces as a year is likely to be one."""
    year = parse_year(label)
    return year is not None and 1500 <= year.number <= 2200
