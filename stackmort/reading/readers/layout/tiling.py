"""Choosing age groups that do not overlap, where a table also lists subtotals."""

from itertools import pairwise

from stackmort.data.ages import Interval, age_label
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.readers.options import CELLS


def finest_tiling(label: str, spans: set[Interval], notes: list[str]) -> list[Interval]:
    """The narrowest intervals that do not overlap, in order. A wider one stays where they leave a hole."""
    kept: list[Interval] = []
    for span in sorted(spans, key=lambda span: (span[1], -span[0])):
        if not kept or span[0] >= kept[-1][1]:
            kept.append(span)
    for lower, upper in sorted(spans - set(kept), key=lambda span: span[1] - span[0]):
        if cut := [span for span in kept if span[0] < lower < span[1] or span[0] < upper < span[1]]:
            raise InputError(
                f"{label} has age groups that overlap: {_names([cut[0], (lower, upper)])}. "
                f"Each group must end where the next starts. If there are two sets of groups, {CELLS}."
            )
        holes = [(one[1], two[0]) for one, two in pairwise([(0, min(spans)[0]), *kept]) if one[1] < two[0]]
        if any(lower <= start < upper for start, _ in holes):
            kept = sorted([span for span in kept if not lower <= span[0] < upper] + [(lower, upper)])
    if dropped := sorted(spans - set(kept)):
        notes.append(f"{label}: ages {_names(dropped)} overlap the other groups, and were left out.")
    return kept


def _names(spans: list[Interval]) -> str:
    return listing(age_label(lower, upper - lower) for lower, upper in spans)
