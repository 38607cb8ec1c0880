"""The ensemble that we recommend."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.core.counts import known_years
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.models.baselines import LeeCarterPoisson, RandomWalk
from stackmort.models.smooth_apc import SmoothAPC
from stackmort.models.smooth_apc.constants import known_in
from stackmort.models.smooth_apc.hypotheses import HYPOTHESES


@dataclass(frozen=True, repr=False)
class Default(Ensemble):
    """Hypotheses of the pace of improvement, which share one fit of SmoothAPC.

    ::

        p(future | data) = sum_k w_k p(future | data, hypothesis k)

    The weights were learned from many countries' forecasts of up to 30 years, none of which went beyond the
    data's last year, or 1998 if that is later. Each draw follows one hypothesis at all ages.
    """

    #: What each member assumes, in a sentence.
    hypotheses: ClassVar[Mapping[str, str]] = HYPOTHESES
    #: Quick classical models, whose values a valuation shows beside these.
    yardsticks: ClassVar[tuple[MortalityModel, ...]] = (
        LeeCarterPoisson(drift_uncertainty=True),
        RandomWalk(),
    )

    @property
    def name(self) -> str:
        return "Ensemble"

    def estimate(self, data: MortalityData, seed: int) -> EnsembleFit:
        learned = dict(zip(HYPOTHESES, known_in(known_years(data)[-1]).weights, strict=True))
        validation = self.validation if data.has_counts else None
        model = replace(self, prior_weights=self.prior_weights or learned, validation=validation)
        return Ensemble.estimate(model, data, seed)


def recommended(
    *,
    ages: tuple[int, int] | None = None,
    long_term_improvement: float | None = None,
    shock_half_life: float | None = None,
    exclude_shocks: bool = True,
) -> Ensemble:
    """The default: `SmoothAPC` under four hypotheses of the pace of improvement, which share one fit.

    They are ``"typical"``, ``"slower"``, ``"faster"`` and ``"catching up"``. The members and their weights
    may change between releases.

    Parameters
    ----------
    ages
        The first and last age to forecast. It learns from other ages in the data too, and life tables use
        the older ones. By default it forecasts all the ages.
    long_term_improvement, shock_half_life, exclude_shocks
        As for `SmoothAPC`. A long-term rate is that of ``"typical"``, and the mean of all the hypotheses.
    """
    typical = SmoothAPC(
        long_term_improvement=long_term_improvement,
        shock_half_life=shock_half_life,
        exclude_shocks=exclude_shocks,
    )
    return Default(
        {name: replace(typical, hypothesis=name) for name in HYPOTHESES},
        weighting="steady",
        validation=LeaveFutureOut(shorten=True),
        # In `benchmarks.hypotheses`, any say for a population's own last ten years made its forecasts worse.
        # So those years are scored, and move nothing.
        prior_strength=1e6,
        exclude_shocks=exclude_shocks,
        ages=ages,
        anchor="typical",
    )
