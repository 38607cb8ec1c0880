"""Year labels, such as ``1990``, ``X1990``, ``1925+`` and ``31.12.2020``."""

import re
from functools import lru_cache
from typing import NamedTuple

from stackmort.data.readers.values import vocabulary
from stackmort.data.words import Synonyms, bare_label

_DAYS = {(1, 1): "start", (12, 31): "end", (6, 30): "mid", (1, 7): "mid"}
_PARTIAL = Synonyms("partial, incomplete, to date, ytd")


class Year(NamedTuple):
    """What a year's label says."""

    number: int
    before_change: bool = False
    """HMD counts a population twice when its territory changes, as ``1925-`` and ``1925+``."""
    date: str = ""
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
    if len(small) == 2 and re.search(r"\d[-./]\d\d?[-./]\d", text):
        date = _DAYS.get((small[0], small[1]), "")
    elif small and not (len(small) == 1 and date):
        return None
    return Year(years[0], re.fullmatch(r"\d{4}-", text) is not None, date, _PARTIAL.within(text))


def is_recent_year(label: str) -> bool:
    """Whether a label that nothing announces as a year is likely to be one."""
    year = parse_year(label)
    return year is not None and 1500 <= year.number <= 2200
