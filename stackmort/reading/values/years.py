"""Year labels, such as ``1990``, ``X1990``, ``1925+`` and ``31.12.2020``."""

import re
from functools import lru_cache
from typing import NamedTuple

from stackmort.data.vocabulary import date_in, says
from stackmort.data.words import bare_label

DAYS = {"start": "1 January", "mid": "mid-year", "end": "31 December"}
_DATES: dict[tuple, str] = {(1, 1): "start", (12, 31): "end", (6, 30): "mid", (1, 7): "mid"}
#: Midnight, decimals that are zero, a Dutch code, and a mark between thousands.
_PADDING = re.compile(r"([ t]00:00(:00)?|\.0+|jj00)$|(?<=^[12])[,. '](?=\d{3}$)")
#: One number of four digits, and no others of more than two.
_ONE_YEAR = re.compile(r"(?!-)\D*(?:\d\d?\D+)*([1-9]\d{3})(?:\D+\d\d?)*\D*")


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
    text = _PADDING.sub("", bare_label(label)) if len(label) <= 80 else ""
    if not (year := _ONE_YEAR.fullmatch(text)):
        return None
    small = tuple(sorted(map(int, re.findall(r"(?<!\d)\d\d?(?!\d)", text))))
    date = "" if text.isdigit() else date_in(text)
    if len(small) == 2 and re.search(r"\d[-./]\d\d?[-./]\d", text):
        date = _DATES.get(small, "other")
    elif small:
        date = date or "other" * says(text, "other_months")
        if small[1:] or not date:
            return None
    return Year(int(year[1]), text[4:] == "-", date, says(text, "partial"))


def other_period(label: str) -> str:
    """What a label such as ``1995-2000``, ``2018/19`` or ``2020-W09`` is, if it is not a calendar year."""
    text = bare_label(label[:40])
    if part := re.fullmatch(r"[12]\d{3} ?(-?(q|k|t|m|w|kw|u|v|mm)\d\d?|-(0\d|1[012]))", text):
        return f"are {'weekly, and so ' * (part[2] in ('w', 'kw', 'u', 'v'))}shorter than a year"
    if not (ends := re.fullmatch(r"x?([12]\d{3}) ?(?:[-/_]|to|\.(?=\d{4})) ?(\d{4}|\d\d)", text)):
        return ""
    step = (int(ends[2]) - int(ends[1])) % 100
    # In 1995-2000 the second year is where the next period starts.
    length = step + bool(step % 5)
    spelled = {3: "three", 5: "five", 10: "ten"}.get(length, length)
    return "straddle two calendar years" if step == 1 else f"span {spelled} years"


def is_recent_year(label: str) -> bool:
    """Whether a label that nothing announces as a year is likely to be one."""
    year = parse_year(label)
    return year is not None and 1500 <= year.number <= 2200
