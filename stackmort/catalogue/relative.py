"""`Relative`, whose nation is forecast by the default."""

from dataclasses import dataclass, field

from stackmort.catalogue.default import recommended
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.models.relative import RelativeModel


@dataclass(frozen=True, eq=False, repr=False)
class Relative(RelativeModel):
    """A scheme, region or insurer, forecast as its nation times a ratio.

    ::

        log rate(x, t) = log national rate(x, t) + level(x, t) + fluctuation(x, t) + noise(x, t)
        level(x, t) = level(x, t - 1) + trend(x, t) + drift(x, t) + walk(x, t)

    The ratio is smooth over age, and leaves one as far as the scheme's deaths warrant. The scheme also learns
    how fast it moves, so basis risk is in the intervals. One year of data is enough, and ages may be empty or
    grouped. A year in which the nation had a passing shock may have a ratio of its own, which does not last.
    Over some decades, the ratios of a scheme's men and women come to change alike.

    Parameters
    ----------
    reference
        The nation's `MortalityData`, or a `Panel` that is matched by sex. Its last 30 years are fitted, up to
        age 100. Years after the scheme's are used too, but a backtest cuts them at the origin. With none, the
        populations of a `Panel` are regions, and their total for each sex is the nation. Their expected rates
        then average to the total's, weighted by the last year's exposures.
    model
        The nation's model, by default `recommended`. The fit holds the nation's fit as ``nation``, and the
        last year's ratio by age as ``posterior["ratio"]``.

    Priors
    ------
    Every term is a Gaussian curve over age, of a size that was learned from neighbouring countries in
    1964-1993. The trend keeps 93% of itself each year, and the drift 71%. The scheme's own deaths choose
    among multiples of those sizes.
    """

    reference: MortalityData | Panel | None = None
    model: MortalityModel = field(default_factory=recommended)
