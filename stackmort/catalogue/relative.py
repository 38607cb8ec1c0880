"""`Relative`, whose nation is forecast by the default."""

from dataclasses import dataclass, field

from stackmort.catalogue.default import recommended
from stackmort.core.model import MortalityModel
from stackmort.models.relative import RelativeModel


@dataclass(frozen=True, eq=False, repr=False)
class Relative(RelativeModel):
    """A scheme, region or insurer, forecast as its nation times a ratio.

    ::

        log rate(x, t) = log national rate(x, t) + level(x, t) + fluctuation(x, t) + noise(x, t)
        level(x, t) = level(x, t - 1) + trend(x, t) + drift(x, t) + walk(x, t)

    The ratio is smooth over age, and leaves one as far as the scheme's deaths warrant. The scheme also learns
    how fast it moves, so basis risk is in the intervals. One year of data is enough, and ages may be empty or
    grouped. ``fit.posterior["ratio"]`` has the last year's ratio by age, and ``fit.nation`` the nation's fit.

    Parameters
    ----------
    reference
        The nation's `MortalityData`, or a `Panel` that is matched by sex. Its last 30 years are fitted, up to
        age 100. Years after the scheme's are used too, but a backtest cuts them at the origin.
    model
        The nation's model, by default `recommended`.
    """

    model: MortalityModel = field(default_factory=recommended)
