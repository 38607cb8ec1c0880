"""What keeps the ratios of a panel coherent: each scheme's sexes in order, and regions that add up.

With ratios that wander apart, a region's men would often come to outlive its women, although the nation's do
not. So the change in each sex's log ratio gives way, over some decades, to one change that both have::

    change(x, t) = u(t) own(x, t) + (1 - u(t)) mean(x, t) + sqrt(1 - u(t)^2) sd(t) e
    u(t) = (1 + t / 16) exp(-t / 16)

``mean`` and ``sd`` are those of the sexes' own changes, so the basis risk keeps its size. A scheme's men and
women are each selected in their own way, and keep their levels. A region's levels give way too, so that the
gap between its sexes becomes the nation's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stackmort.models.relative.fit import RelativeFit

#: The corrections are worked out for this many years, and stay as they are after that.
_YEARS = 100
_ELAPSED = np.arange(_YEARS) / 16
_UNTIED = (1 + _ELAPSED) * np.exp(-_ELAPSED)


def tied(sexes: Sequence[RelativeFit], *, is_region: bool) -> Iterator[RelativeFit]:
    """The fits of one scheme's or region's men and women, whose ratios come to change alike."""
    means, variance = [], np.zeros(_YEARS)
    for fit in sexes:
        ratio = fit._projection
        mean = ratio.expected(_YEARS, np.zeros(len(fit._baseline.unseen)))
        means.append(pd.DataFrame(mean if is_region else mean - mean[:, :1], fit.all_data.ages))
        overall = ratio._replace(basis=fit._baseline.age_weights[None] @ ratio.basis)
        variance += ratio.weights @ overall.moments(_YEARS)[1][:, 0] / 2
    shift = (1 - _UNTIED) * pd.concat(means).groupby(level=0).mean()
    couple = np.sqrt((1 - _UNTIED**2) * (variance - variance[0]).clip(0))
    for fit, mean in zip(sexes, means, strict=True):
        kept = [_UNTIED**is_region, _UNTIED, couple]
        yield _changed(fit, shift=shift.loc[mean.index].to_numpy(), tie=np.array(kept))


def adding_up(regions: Sequence[RelativeFit]) -> Iterator[RelativeFit]:
    """The fits of all the regions of one sex, whose expected ratios average to one at each age, in each year.

    The weights are the exposures of the last year. Each ratio alone would miss that by a little, and by more
    as its uncertainty grows.
    """
    tables = []
    for fit in regions:
        mean, variance = fit._projection.moments(_YEARS)
        lived = fit.all_data.exposure.to_series().unstack().ffill(axis=1).iloc[:, -1].fillna(0) + 1e-9
        ratios = np.average(np.exp(mean + variance / 2), 0, fit._projection.weights)
        tables.append(pd.DataFrame(ratios, lived.index).assign(lived=1).mul(lived, axis=0))
    sums = pd.concat(tables).groupby("age").sum()
    for fit, table in zip(regions, tables, strict=True):
        own = sums.loc[table.index].to_numpy()
        yield _changed(fit, shift=fit._projection.shift - np.log(own[:, :-1] / own[:, -1:]))


def _changed(fit: RelativeFit, **changes: Any) -> RelativeFit:
    return replace(fit, _projection=fit._projection._replace(**changes))
