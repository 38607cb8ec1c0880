"""Age labels, such as ``85+``, ``1-4`` and ``under 1 year``, and the intervals that they stand for."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stackmort.data.limits import MAX_AGE
from stackmort.data.vocabulary import says, terms, without
from stackmort.data.words import bare_label

Interval = tuple[int, float]
"""The first age in an interval, and the first age after it."""

_OLDEST_END = 109


class AgeLabel(NamedTuple):
    """What one label says. Some forms can only be settled beside the other labels of their table."""

    form: Literal["single", "range", "exact", "above", "remainder"]
    lower: int
    upper: float
    strange: str = ""
    """The label's words that are not understood."""


@lru_cache(maxsize=4096)
def parse_age(label: str) -> AgeLabel | None:
    """Read one label. None means that it is not an age."""
    if len(label) > 80:
        return None
    text = bare_label(label)
    if terms("infant").match(text):
        return AgeLabel("exact", 0, 1)
    if terms("remainder").match(text):
        return AgeLabel("remainder", 0, math.inf)
    if bracket := re.fullmatch(r"([\[(\]])(\d+)\s*[,;]\s*(\d+|\+?inf)\s*([)\[\]])", text):
        start = int(bracket[2]) + (bracket[1] != "[")
        end = float(bracket[3]) + (bracket[4] == "]")
        # An end that hardly anybody reaches is a way to write an open group.
        end = math.inf if end > max(_OLDEST_END, start + 10) else end
        return AgeLabel("exact", start, end) if start < min(end, MAX_AGE) else None
    text = re.sub(r"(?<=\d)[.,]0{1,2}(?!\d)", "", text)
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    if not 1 <= len(numbers) <= 2 or max(numbers) > MAX_AGE or re.search(r"^-|\d[.,/:]\d", text):
        return None
    rest = re.sub(r"\d+", " ", text)
    strange = without(rest, "age_open", "age_above", "age_under", "age_unit", "age_link")
    first = numbers[0]
    last = numbers[-1]
    under = "<" in rest or says(rest, "age_under")
    if len(numbers) == 2:
        between = re.split(r"\d+", text)[1]
        linked = under or re.search(r"[-_]|\.\.|\ba\b", between) or says(between, "age_link")
        if last < first + under or "+" in rest or not linked:
            return None
        return AgeLabel("exact" if under else "range", first, last + (not under), strange)
    if under:
        end = first + ("=" in rest)
        return AgeLabel("exact", 0, end, strange) if end else None
    if (
        says(without(rest, "age_open"), "age_above")
        or text.startswith("plus de")
        or (">" in rest and "=" not in rest)
    ):
        return AgeLabel("above", first, math.inf, strange)
    if "+" in rest or ">" in rest or says(rest, "age_open") or re.search(r"\d\D{0,6}-$", text):
        return AgeLabel("exact", first, math.inf, strange)
    return AgeLabel("single", first, first + 1, strange)


def is_age(label: str) -> bool:
    """Whether a label is an age, with no word left unexplained."""
    parsed = parse_age(label)
    return parsed is not None and not parsed.strange


@lru_cache(maxsize=4096)
def is_aside(label: str) -> bool:
    """Whether a label in place of an age or a year marks a total, or people whose age is not known."""
    is_code = label.startswith(("_T", "_U"))  # SDMX's total and unknown
    has_words = len(label) < 60 and any(map(str.isalpha, label))
    return has_words and not is_age(label) and (is_code or says(label, "total", "unknown", "not_an_age"))


def intervals(labels: Sequence[str]) -> list[Interval | None]:
    """The interval of each of a table's distinct labels, or None where the label is not an age."""
    parsed = [*map(parse_age, labels)]
    # A word on many labels is "years" in another language. On one or two it may mean "and over" or "days".
    uses = Counter(age.strange for age in parsed if age)
    common = max(3, len(labels) // 10)
    known = {age for age in parsed if age and (not age.strange or uses[age.strange] >= common)}
    ranges = sorted({(age.lower, age.upper) for age in known if age.form == "range"})
    # In 0-5, 5-10, 10-15 the second number is where the next group starts.
    shared = len(ranges) > 1 and all(one[1] - 1 == two[0] for one, two in pairwise(ranges))
    starts = sorted({age.lower for age in known if age.form != "remainder"})
    is_bare = not ranges and sum(age.form == "single" for age in known) + 1 >= len(starts) > 2
    widths = implied_widths(np.array(starts)) if is_bare else None
    steps = {} if widths is None else dict(zip(starts, widths.tolist(), strict=True))
    ends = {age.upper - (shared and age.form == "range") for age in known} - {math.inf}

    def settle(form: str, lower: int, upper: float, _: str) -> Interval:
        if form == "remainder":
            return int(max(ends, default=0)), upper
        if form == "single":
            return lower, lower + steps.get(lower, 1)
        return lower + (form == "above" and lower + 1 in ends), max(
            upper - (shared and form == "range"), lower + 1
        )

    return [settle(*age) if age in known else None for age in parsed]


def implied_widths(starts: NDArray[np.int64]) -> NDArray[np.float64] | None:
    """The widths of groups known by their first ages alone. None means that an age is missing.

    The steps must be equal, apart from the usual split of the first group, as in 0, 1, 5, 10.
    """
    steps = np.diff(starts)
    if steps.size == 0:
        return np.ones(starts.size)
    regular = steps[starts[:-1] >= 5] if starts[0] <= 1 and 5 in starts and steps[-1] >= 4 else steps
    if (regular != steps[-1]).any():
        return None
    return np.append(steps, 5 if regular.size == 0 else steps[-1]).astype(float)


def age_label(lower: int, width: float) -> str:
    """An interval as people write it: ``60``, ``60-64`` or ``110+``."""
    if math.isinf(width):
        return f"{lower}+"
    return str(lower) if width <= 1 else f"{lower}-{lower + width - 1:g}"


def yardstick(ages: NDArray[np.floating]) -> NDArray[np.float64]:
    """A rough human death rate: 1% at 60 and 6% at 80. It only has to be right to a power of ten."""
    return np.minimum(0.0005 + 0.00004 * np.exp(0.092 * ages), 0.7)


def span_label(span: Interval) -> str:
    """`age_label` for an interval given by its two ends."""
    return age_label(span[0], span[1] - span[0])
