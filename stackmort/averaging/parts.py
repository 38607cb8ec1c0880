"""A member's forecast as the mixture uses it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stackmort.core.fit import Fit
from stackmort.core.forecast import JumpOff
from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals


@dataclass(frozen=True)
class Part:
    """A member's fit, seen from the age `first` on. It may have learned from younger ages."""

    fit: Fit
    first: int

    @property
    def ages(self) -> NDArray[np.int64]:
        return self.fit._all_data.ages[self._rows]

    @property
    def _rows(self) -> slice:
        return slice(int(np.searchsorted(self.fit._all_data.ages, self.first)), None)

    def draw_rates(self, horizon: int, draws: int, rng: np.random.Generator, jump_off: JumpOff) -> Array:
        return self.fit._draw_rates(horizon, draws, rng, jump_off).values[:, self._rows]

    def mixture(self, horizon: int, jump_off: JumpOff) -> list[tuple[float, Marginals]]:
        return [(weight, part._at(self._rows)) for weight, part in self.fit._mixture(horizon, jump_off)]

    def log_density(self, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        """Of (age, year) tables that start at the age `first`."""
        around = (self._rows.start, self.fit.data.ages.size - self._rows.start - len(deaths)), (0, 0)
        counts, lived = (np.pad(table, around, constant_values=np.nan) for table in (deaths, exposure))
        return self.fit._log_density(counts, lived, jump_off)[self._rows][: len(deaths)]

    def past_log_rates(self, *, shocks: bool) -> Array | None:
        """The fitted log rates by (age, year), with or without passing shocks."""
        rates = self.fit.fitted_rates if shocks else self.fit._underlying_rates
        return None if rates is None else np.log(rates.values[self._rows])
