"""Pensions in one year's money.

Many files keep the pension at death for those who died, and today's for the rest. The dead then look poorer
than they were, so mortality seems to fall too steeply with the pension. That shows in the data: beside the
lives of the same sex and year of birth who were at risk in the same month, the earlier dead look the poorest.
"""

import numpy as np

from stackmort.arrays import Array
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.lives.counting import Months, Spells
from stackmort.reading.options import WARNING, option

#: An increase is believed if it is so many standard errors above one that is too small to matter.
_ERRORS, _SMALL = 2.4, 0.001
#: With a larger standard error than this, the user is asked for the increase.
_ROUGHEST = 0.01
_FEWEST_DEATHS = 50


def revalued(spells: Spells, column: str, increase: float | None, notes: list[str]) -> Array:
    """The amounts that the lives are rated by, in the money of the file's latest date."""
    latest = spells.latest()
    spells = spells._replace(exit=np.fmin(spells.exit, latest))
    missed = (latest - spells.exit).astype(int) / 365.25
    if increase is None:
        known = (spells.group > 0) & (spells.lives > 0)
        found, error = _missed_increase(spells.only(known), missed[known])
        if found - _SMALL < _ERRORS * error:
            hint = f"{WARNING}Those who died long ago look poorer, but the deaths are too few to be sure. "
            notes.append(
                f"{hint if found > error > _ROUGHEST else ''}Every {quote(column)} is taken to be in one "
                "year's money. If those who died kept the amount that they had then, give the yearly "
                "increase, as with --pension-increase 0.03 (in Python, pension_increase=0.03), and if not "
                "give 0."
            )
            return spells.group
        increase = float(np.expm1(found).round(3))
        seen = (
            f"Those who died seem to have kept the {quote(column)} that they had then, and to have missed "
            f"increases of {increase:.1%} a year, give or take {2 * error:.1%}. If you know the increase, "
            f"give it, as with {option('pension_increase', increase)}, or give 0 if they missed none."
        )
        if error > _ROUGHEST:
            raise InputError(f"{seen} There are too few deaths to go by the estimate.")
        notes.append(seen)
    notes.append(
        f"Each {quote(column)} is raised by {increase:.1%} a year from the exit to {latest.item():%B %Y}."
    )
    return spells.group * (1 + increase) ** missed


def _missed_increase(spells: Spells, missed: Array) -> tuple[float, float]:
    """The yearly rise in the log amount that the dead have missed, and its standard error.

    The log amount of each who died, less the mean of those at risk, is regressed on the years missed, less
    their mean too. The other terms allow for a true gradient, which may narrow with age.
    """
    if (dead := spells.died).sum() < _FEWEST_DEATHS:
        return 0, np.inf
    months = Months(spells)
    cells, logs = months.last[dead], np.log(spells.group)
    lives, log_sum, missed_sum = (months.at_risk(spells.lives * x).flat[cells] for x in (1, logs, missed))
    # One who was alone at risk says nothing.
    weights = np.sqrt(spells.lives[dead]) * (lives > 1)
    lives = lives.clip(1)
    terms = np.array([missed_sum / lives - missed[dead], lives**0, months.ages.flat[cells]]) * weights
    gaps = (logs[dead] - log_sum / lives) * weights
    influence = np.linalg.pinv(terms)
    slopes = gaps @ influence
    return slopes[0], np.linalg.norm(influence[:, 0] * (gaps - slopes @ terms))
