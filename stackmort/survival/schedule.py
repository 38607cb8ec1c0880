"""From the ages that the data have to a complete schedule: single ages up to the end of life."""

from functools import partial

import numpy as np

from stackmort.arrays import Array
from stackmort.data.limits import LAST_AGE
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.survival.intervals import CERTAIN_DEATH, dying, remaining, scale_to_rate, split_groups
from stackmort.survival.kannisto import MIN_AGES, kannisto, typical_exposure

#: From here on, too few are alive for a rate to mean much, and the curve replaces it.
SPARSE_AGE = 105
#: The curve is fitted from this age up, where the data allow.
OLD_AGE = 80
#: With data that stop before this age, life expectancy can be out by months, and at 80 by a year.
SOUND_AGE = 90
#: Data that stop before this age say too little about old age to be extrapolated at all.
LEAST_AGE = 70


class TableRates(MortalityData):
    """Rates that come from a base table. They are smooth already, so they stand at every age."""


class Schedule:
    """How the ages of some data become single ages up to `LAST_AGE`."""

    def __init__(self, data: MortalityData) -> None:
        #: The closed intervals. An open one may follow them.
        self.widths = widths = data.age_widths[np.isfinite(data.age_widths)]
        if (widths % 1).any():
            raise InputError("A life table needs age groups of whole years. Regroup the ages.")
        self.ages = data.ages[: widths.size]
        self.sex = data.sex
        self.is_open = widths.size < data.ages.size
        #: The first age, and that at which the closed intervals end.
        self.first = first = int(data.ages[0])
        self.end = end = first + int(widths.sum())

        is_table = isinstance(data, TableRates)
        ends_life = is_table and (data.rates.values[-1] >= CERTAIN_DEATH).all()
        self._is_complete = ends_life or (is_table and end > LAST_AGE)
        start = max(first, min(OLD_AGE, end - 10))
        #: The ages that Kannisto's curve is fitted to, if it is needed and they are enough.
        self._curve_ages = np.arange(start, min(end, max(100, start + 10)))
        self._has_curve = end >= LEAST_AGE and self._curve_ages.size >= MIN_AGES and not self._is_complete
        #: The age up to which the data's own rates stand.
        self.own_end = min(end, max(SPARSE_AGE, first) if self._has_curve and not is_table else LAST_AGE + 1)

        #: Whether the table can be taken to the end of life at all.
        self.can_close = self.is_open or self._is_complete or self._has_curve
        #: Whether the data go far enough for values over the whole of life to be given unasked.
        self.reaches_old_age = self.can_close and end >= OLD_AGE
        #: Whether values over the whole of life owe too much to the way the table is closed.
        self.is_rough = end < SOUND_AGE and not ends_life

    def method(self, until: int | None) -> str:
        """What was assumed to make a table that stops at `until`, in sentences."""
        return (
            "The force of mortality is constant within each year of age. "
            + "Infant deaths are timed by the rule of Andreev and Kingkade. " * (self.first == 0)
            + "Age groups are split into single ages that keep each group's rate. " * any(self.widths > 1)
            + self.closure(until)
        ).strip()

    def closure(self, until: int | None = None) -> str:
        """How the oldest ages are treated; empty if a table that stops at `until` does not reach them."""
        if not self.can_close or (until and until <= self.own_end):
            return ""
        if self._is_complete:
            return f"The base table is used up to its last age, {self.end - 1}."
        if not self._has_curve:
            return f"The open group {self.end}+ has a constant force of mortality."
        curve = f"a Kannisto curve fitted to ages {self._curve_ages[0]}-{self._curve_ages[-1]} in each year"
        if self.own_end == SPARSE_AGE:
            return f"From age {SPARSE_AGE}, where few are alive, the rates follow {curve}."
        if self.is_open:
            return f"The open group {self.end}+ keeps its rate, and is spread over single ages along {curve}."
        return f"The data stop at age {self.end - 1}, so the table is closed with {curve}."

    def complete(self, rates: Array, until: int | None = None, exposure: Array | None = None) -> Array:
        """Turn (age, column) rates into single ages from `first`, up to `until` or to the open last row."""
        single = split_groups(rates[: self.ages.size], self.ages, self.widths, self.sex)
        ages = np.arange(self.first, until or LAST_AGE + 1)
        own = single[: min(ages.size, self.own_end - self.first)]
        old = slice(max(OLD_AGE - self.first, 0), len(own))
        has_gaps = self._has_curve and np.isnan(own[old]).any()
        if len(own) == ages.size and not has_gaps:
            return own
        if not self._has_curve:
            return np.vstack([own, *[np.where(rates[-1] > 0, rates[-1], np.nan)] * (ages.size - len(own))])

        rows = self._curve_ages - self.first
        is_by_age = exposure is not None and len(single) == self.ages.size
        weights = exposure[rows] if is_by_age else typical_exposure(self._curve_ages)[:, None]  # type: ignore[index]
        curve = partial(kannisto, single[rows], weights, self._curve_ages)
        tail = curve(np.arange(self.own_end, LAST_AGE + 1))
        if self.is_open and self.end < SPARSE_AGE:
            # With no curve the open group's own rate stands; with no deaths in it, the curve does.
            scaled = scale_to_rate(np.nan_to_num(tail, nan=1), rates[-1], self.end, None, is_open=True)
            tail = np.where(rates[-1] > 0, scaled, tail)
        result = np.vstack([own, tail])[: ages.size]
        if has_gaps:
            np.copyto(result[old], curve(ages[old]), where=np.isnan(own[old]))
        return result

    def expectancy(self, rates: Array, age: int) -> Array:
        """Period life expectancy at an age, for each column of (age, column) rates that `can_close`."""
        rates = self.complete(rates)[age - self.first :]
        return remaining(rates, dying(rates, age, self.sex, is_open=True))[0]
