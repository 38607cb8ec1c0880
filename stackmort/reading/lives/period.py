"""The period of a study: the days on which deaths were fully recorded.

Files often hold entries from long before the first death that was kept, and lack the latest deaths, which
take months to be reported. Both show as months with fewer deaths than the lives' own rates by age would give.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.reading.lives.counting import Months, Spells
from stackmort.reading.options import WARNING
from stackmort.reading.values.dates import NO_DATE, Dates, year_of

DAY = np.timedelta64(1, "D")
#: Seasons, improvement and epidemics leave a run of months with at least this share of the deaths that the
#: five years beside it would lead one to expect.
_LOWEST, _BESIDE = 0.72, 60
#: The log likelihood ratio that shows a shortfall. ``benchmarks.records`` measures how often chance gives it.
_EVIDENCE = 4.5
#: This over the number of deaths is added, since a few deaths give poor rates by age.
_FEW = 100
_FEWEST = 20
_NO_CHECK = "If no deaths are missing, give --no-check (in Python, check=False)."


def within(spells: Spells, notes: list[str], start: Any = NO_DATE, end: Any = NO_DATE) -> Spells:
    """The lives from the first day of a study to its last, each with an exit."""
    died, still_there = spells.died, np.isnat(spells.exit)
    if np.isnat(end):
        stop = spells.latest()
        if still_there.any():
            _require_plain_end(spells.exit[~still_there], stop)
            notes.append(
                f"The {still_there.sum():,} lives with no exit are counted up to the latest date in the "
                f"file, in {stop.item():%B %Y}. If deaths were recorded up to another day, give it with "
                "--study-end DATE (in Python, end=)."
            )
    else:
        stop, died = end + DAY, died & (spells.exit <= end)
    entry, exit = np.fmax(spells.entry, start), np.fmin(spells.exit, stop)
    kept = ((entry < exit) | (died & (entry == exit))) & (spells.lives > 0)
    if not kept.any():
        raise InputError(
            "No life was observed for a day. Check the dates of entry and exit, and any --study-start and "
            "--study-end (in Python, start and end)."
        )
    return spells._replace(entry=entry, exit=exit, died=died).only(kept)


def fully_recorded(spells: Spells, notes: list[str]) -> Spells:
    """The lives without the first and the last months of their study, if those lack deaths."""
    deaths, expected, starts = _by_month(spells)
    # Where only the year or the quarter of a death is known, empty months mean nothing.
    step = 1 if np.unique(np.flatnonzero(deaths) % 12).size > 4 else 12
    first, share = _shortfall(deaths, expected, step)
    if first:
        day = spells.exit[spells.died & (spells.exit >= starts[first])].min()
        found = f"Before {day.item():%B %Y} the lives have {share:.0%} of the deaths that would be expected"
        before = slice(max(first - 12, 0), first)
        after = slice(first, first + 12)
        due = _LOWEST * expected[before].sum() * deaths[after].sum() / expected[after].sum()
        if not share or deaths[before].sum() < due - 3 * np.sqrt(due):
            notes.append(f"{found}, so the earlier time is left out. {_NO_CHECK}")
            return fully_recorded(within(spells, notes, start=day), notes)
        # Lives who were healthy when they entered give a slow rise too.
        notes.append(
            f"{WARNING}{found}, and the share rises slowly. If some who died were taken off the file, give "
            f"the day from which none was with --study-start DATE (in Python, start=). {_NO_CHECK}"
        )
    last, share = _shortfall(deaths[::-1], expected[::-1], step)
    if not last:
        return spells
    # Reports come in gradually, so the months just before a shortfall that can be seen lack some too.
    end = starts[-last - min(3 * last + 2, 9, (starts.size - last) // 2)] - DAY
    notes.append(
        f"From {starts[-last].item():%B %Y} the lives have {share:.0%} of the deaths that would be expected, "
        f"so the rest seem not to be reported yet. The study ends with {end.item():%B %Y}. {_NO_CHECK}"
    )
    return within(spells, notes, end=end)


def seasons(spells: Spells, years: NDArray[np.int64], notes: list[str]) -> Array | float:
    """A weight for each year's exposure. A last year that ends in March would have the rates of a winter."""
    last = (spells.exit.max() - 15 * DAY).item()
    if last.month == 12:
        return 1
    deaths, expected, starts = _by_month(spells)
    earlier = year_of(starts) < last.year
    alike = earlier & (starts.astype(int) % 12 < last.month)
    seen = deaths @ alike
    due = expected @ alike * (deaths @ earlier) / (expected @ earlier + 1e-9)
    notes.append(f"The lives cover {last.year} only up to {last:%B}.")
    if (seen - due) ** 2 < 9 * due * (1 - last.month / 12) + _FEW:  # three standard errors
        return 1
    weight = max(seen / due, 0.05)
    notes[-1] += (
        f" In earlier years those months had {weight:.0%} of the year's death rate, so their exposure is "
        "weighted by that."
    )
    return np.where(years == last.year, weight, 1)


def _by_month(spells: Spells) -> tuple[Array, Array, Dates]:
    """Each month's deaths, those that the lives' own rates by age would give, and the month."""
    months, dead = Months(spells), spells.lives * spells.died
    dead *= dead.sum() / max(dead @ dead, 1)  # the deaths of one row are not independent
    # Everybody grows a year older from January to December, which raises a rate by about a tenth.
    ageing = 1.1 ** (months.starts.astype(int) % 12 / 12)
    exposure = months.at_risk(spells.lives).clip(0) * ageing
    ages = months.ages.ravel()
    by_age = np.bincount(ages[months.last], dead, ages.max() + 1) / (np.bincount(ages, exposure.ravel()) + 1)
    deaths = np.bincount(months.last % months.starts.size, dead, months.starts.size)
    expected = (by_age[months.ages] * exposure).sum(axis=0) + deaths / 1000 + 1e-9
    # An exit on the first of a month adds an empty one.
    size = sum(months.starts < spells.exit.max()) or 1
    return deaths[:size], expected[:size], months.starts[:size]


def _shortfall(deaths: Array, expected: Array, step: int) -> tuple[int, float]:
    """How many of the first months lack deaths, or 0; and their deaths as a share of those expected.

    Given the deaths in some first months and in those beside them, the split between the two is binomial.
    """
    if deaths.sum() < _FEWEST:
        return 0, 1
    sums = np.cumsum([deaths, expected], axis=1)
    seen, due = sums
    both, both_due = sums.take(np.arange(deaths.size) + _BESIDE, axis=1, mode="clip")
    rest = both - seen
    least = (both + 1e-9) * _LOWEST * due / (both_due - (1 - _LOWEST) * due)
    evidence = seen * np.log(seen / least + 1e-300) + rest * np.log(
        (rest + 1e-9) / np.maximum(both - least, 1e-9)
    )
    evidence[(seen >= least) | (seen >= seen[-1] / 2) | (np.arange(1, deaths.size + 1) % step > 0)] = 0
    evidence *= due > both_due / 300  # a few days do not matter
    evidence *= evidence > _EVIDENCE + _FEW / seen[-1]
    if not evidence.any():
        return 0, 1
    # Months with no death at all are dealt with first, and the rest are then judged without them.
    best = (evidence * (seen == 0) if evidence[seen == 0].any() else evidence).argmax()
    return best + 1, seen[best] / due[best] * (both_due - due)[best] / rest[best]


def _require_plain_end(exits: Dates, latest: np.datetime64) -> None:
    """Refuse to end the study on a day far beyond the others, since all who remain would gain the time."""
    days, counts = np.unique(np.append(exits, latest), return_counts=True)
    for late in range(1, min(10, days.size - 10)):
        before = days[:-late][-31:]
        gap = (days[-late] - before[-1]) / DAY
        usual = np.ptp(before) / DAY / counts[:-late][-30:].sum()
        is_long = gap > max(12 * usual, 60) or gap > max(4.5 * usual, 270)
        if is_long and counts[-late:].sum() <= max(4, exits.size / 100):
            raise InputError(
                f"The exits stop on {before[-1]}, but a few dates go on to {latest}, and every life with no "
                "exit would be exposed until then. Give the last day on which deaths were fully recorded "
                "with --study-end DATE (in Python, end=)."
            )
