"""From the ages that the data have to a complete schedule: single ages up to the end of life."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.limits import LAST_AGE
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.life_tables.intervals import CERTAIN_DEATH, scale_to_rate, split_groups
from stackmort.life_tables.kannisto import MIN_AGES, kannisto, typical_exposure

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


@dataclass(frozen=True)
class Schedule:
    """How the ages of some data become single ages up to `LAST_AGE`."""

    ages: NDArray[np.int64]
    widths: Array
    sex: str | None
    #: The age from which the curve replaces the rates.
    sparse_age: int = SPARSE_AGE
    #: Whether nobody outlives the last age, as in a base table whose last q is 1.
    ends_life: bool = False

    @classmethod
    def of(cls, data: MortalityData) -> Self:
        closed = data.age_widths[np.isfinite(data.age_widths)]
        if (closed != np.round(closed)).any():
            raise InputError("A life table needs age groups of whole years. Regroup the ages.")
        if isinstance(data, TableRates):
            ends_life = bool((data.rates.values[-1] >= CERTAIN_DEATH).all())
            return cls(data.ages, data.age_widths, data.sex, LAST_AGE + 1, ends_life)
        return cls(data.ages, data.age_widths, data.sex)

    @property
    def first(self) -> int:
        return int(self.ages[0])

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.widths[-1]))

    @property
    def end(self) -> int:
        """The age at which the closed intervals end."""
        return int(self.ages[-1] + (0 if self.is_open else self.widths[-1]))

    @property
    def curve_ages(self) -> NDArray[np.int64]:
        """The ages that Kannisto's curve is fitted to; empty where there are too few, or none old enough."""
        start = max(self.first, min(OLD_AGE, self.end - 10))
        ages = np.arange(start, min(self.end, max(100, start + 10)))
        is_wanted = self.end >= LEAST_AGE and not self._is_complete
        return ages if is_wanted and ages.size >= MIN_AGES else ages[:0]

    @property
    def _is_complete(self) -> bool:
        return self.ends_life or min(self.end, self.sparse_age) > LAST_AGE

    @property
    def can_close(self) -> bool:
        """Whether the table can be taken to the end of life at all."""
        return self.is_open or self._is_complete or bool(self.curve_ages.size)

    @property
    def reaches_old_age(self) -> bool:
        """Whether the data go far enough for values over the whole of life to be given unasked."""
        return self.can_close and self.end >= OLD_AGE

    @property
    def is_rough(self) -> bool:
        """Whether values over the whole of life owe too much to the way the table is closed."""
        return self.end < SOUND_AGE and not self.ends_life

    def end_of_probabilities(self, age: int) -> int | None:
        """The age at which a table of q that starts at `age` stops; None if it runs to the end of life."""
        return None if self.reaches_old_age else max(self.end, age + 1)

    def method(self, until: int | None = None) -> str:
        """What was assumed to make a table that stops at `until`, in sentences."""
        sentences = ["The force of mortality is constant within each year of age."]
        if self.first == 0:
            sentences.append("Infant deaths are timed by the rule of Andreev and Kingkade.")
        if (self.widths[np.isfinite(self.widths)] > 1).any():
            sentences.append("Age groups are split into single ages that keep each group's rate.")
        return " ".join([*sentences, self.closure(until)]).strip()

    def closure(self, until: int | None = None) -> str:
        """How the oldest ages are treated; empty if a table that stops at `until` does not reach them."""
        if not self.can_close or (until is not None and until <= min(self.end, self.sparse_age)):
            return ""
        if self._is_complete:
            return f"The base table is used up to its last age, {self.end - 1}."
        if not self.curve_ages.size:
            return f"The open group {self.end}+ has a constant force of mortality."
        curve = f"a Kannisto curve fitted to ages {self.curve_ages[0]}-{self.curve_ages[-1]} in each year"
        if self.end >= self.sparse_age:
            return f"From age {self.sparse_age}, where few are alive, the rates follow {curve}."
        if self.is_open:
            return f"The open group {self.end}+ keeps its rate, and is spread over single ages along {curve}."
        return f"The data stop at age {self.end - 1}, so the table is closed with {curve}."

    def complete(self, rates: Array, exposure: Array | None, until: int | None) -> Array:
        """Turn (age, column) rates into single ages from `first`, up to `until` or to the open last row."""
        closed = slice(None, -1 if self.is_open else None)
        single = split_groups(rates[closed], self.ages[closed], self.widths[closed], self.sex)
        stop = LAST_AGE + 1 if until is None else until
        fitted = self.curve_ages
        given = min(self.end, self.sparse_age if fitted.size else LAST_AGE + 1, stop)
        start = max(self.first, min(OLD_AGE, given))
        has_gaps = np.isnan(single[start - self.first : given - self.first]).any()
        if given == stop and not (has_gaps and fitted.size):
            return single[: stop - self.first]
        if not fitted.size:
            tail = np.where(rates[-1] > 0, rates[-1], np.nan)
            return np.concatenate([single[: given - self.first], np.tile(tail, (stop - given, 1))])

        rows = fitted - self.first
        by_age = exposure is not None and len(single) == len(rates[closed])
        weights = exposure[rows] if exposure is not None and by_age else typical_exposure(fitted)[:, None]
        wanted = np.arange(start if has_gaps else given, LAST_AGE + 1)
        curve = kannisto(single[rows], weights, fitted, wanted)
        tail = curve[given - wanted[0] :]
        if self.is_open and given == self.end < self.sparse_age:
            # With no curve the open group's own rate stands; with no deaths in it, the curve does.
            shape = np.where(np.isnan(tail), 1, tail)
            tail = np.where(rates[-1] > 0, scale_to_rate(shape, rates[-1], given, None, is_open=True), tail)
        result = np.concatenate([single[: given - self.first], tail[: stop - given]])
        if has_gaps:
            old = result[start - self.first : given - self.first]
            np.copyto(old, curve[: given - start], where=np.isnan(old))
        return result
