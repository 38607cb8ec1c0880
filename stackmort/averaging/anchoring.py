"""How each member's forecast is shifted before it is mixed: onto an anchor, or by a shock that it missed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.forecast import JumpOff
from stackmort.core.mixture import Mixture
from stackmort.core.outlook import takeover
from stackmort.core.predictive import Predictive, Shifted
from stackmort.data.mortality_data import MortalityData

_OLDEST = 110  # a member's own improvements fade out between its last age and this one
_FADING_YEARS = 20


def mix(
    fits: Mapping[str, Fit],
    data: MortalityData,
    weights: pd.Series,
    anchor: str | None,
    *,
    tested_years: int | None = None,
    shocks_withheld: bool = False,
    jump_off: JumpOff = "fitted",
) -> Mixture:
    """The mixture of fits to the same years, at the ages of `data` and at any older ones that it can draw.

    The classical models start off the latest rates, and much of their error is that start. So with an
    `anchor`, a member brings its view of how fast rates fall, and the anchor brings the level, the shocks
    and the spread. After the `tested_years` it returns to the anchor, unless the two share one fit.

    In fits of formats 1 to 3, members from which shocks were withheld have no excess of their own, and get
    the one that another member found.
    """
    if anchor is not None and anchor in fits:
        plain = {
            name: fit.distribution(jump_off if name == anchor else "fitted") for name, fit in fits.items()
        }
        base = plain[anchor]
        wide = _with_older_ages(data, [base])
        members = {}
        for name, own in plain.items():
            course = partial(_departure, base, data, own, wide, tested_years)
            if fits[name].posterior is fits[anchor].posterior:
                course = partial(_difference, fits[anchor].distribution(), own, wide)
            members[name] = Shifted(wide, base, course=None if name == anchor else course)
        return Mixture(wide, members, weights, plain, anchor)
    plain = {name: fit.distribution(jump_off) for name, fit in fits.items()}
    wide = _with_older_ages(data, list(plain.values()))
    finders = [own for own in plain.values() if own.shock_finder and shocks_withheld]
    excess = partial(_excess, finders[0], wide) if finders else None
    members = {
        name: Shifted(wide, own, course=None if own in finders else excess) for name, own in plain.items()
    }
    return Mixture(wide, members, weights, plain)


def _with_older_ages(data: MortalityData, drawn: list[Predictive]) -> MortalityData:
    """The data, followed by the older ages that all the distributions have."""
    last = min(one.data.ages[-1] for one in drawn)
    widest = max((one.data for one in drawn), key=lambda other: other.ages[-1])
    return data if last == data.ages[-1] else widest.sel(age=slice(data.ages[0], last))


def _excess(source: Predictive, data: MortalityData, horizon: int) -> tuple[Array, Array]:
    """The mean and the standard deviation of what is left of a shock, by (age, year) after `data`."""
    finder = source.shock_finder
    carrier = finder or next((one for one in source.each(Shifted) if np.any(one.past_shocks)), None)
    # A scheme's shocks are its nation's, whose ages and last year may differ.
    reach = max(1, horizon + data.years[-1] - (carrier or source).data.years[-1])
    if finder and (outlook := finder.outlook(reach)):
        moments: Any = outlook.excess, outlook.excess_sd
    elif isinstance(carrier, Shifted):
        moments = carrier.shift(reach)
    else:
        return np.zeros((data.ages.size, horizon)), np.zeros((data.ages.size, horizon))
    tables = xr.concat([(carrier or source).label(moment) for moment in moments], "moment")
    years = data.years[-1] + 1 + np.arange(horizon)
    mean, sd = tables.sel(age=data.ages, method="nearest").reindex(year=years, fill_value=0).values
    return mean, sd


def _difference(
    anchor: Predictive, member: Predictive, wide: MortalityData, horizon: int
) -> tuple[Array, float]:
    """What a member that shares the anchor's fit adds to its log rates, by (age, year)."""
    difference = member.centre(horizon).values - anchor.centre(horizon).values
    return difference[np.isin(anchor.data.ages, wide.ages)], 0.0


def _departure(
    anchor: Predictive,
    data: MortalityData,
    member: Predictive,
    wide: MortalityData,
    tested_years: int | None,
    horizon: int,
) -> tuple[Array, float]:
    """What a member adds to the anchor's log rates, by (age, year), at the ages of `wide`."""
    tested = horizon if tested_years is None else int(np.clip(tested_years, 1, horizon))
    own, anchors = (
        one.centre(tested).sel(age=data.ages).values - _excess(one, data, tested)[0]
        for one in (member, anchor)
    )
    outlook = anchor.shock_finder and anchor.shock_finder.outlook(horizon)
    # By year, the share of the improvement that is left to the models when the user has set a long-term rate.
    unassumed = 1 - outlook.assumed if outlook else np.ones(horizon)
    steps = np.diff(own - anchors, prepend=(own - anchors)[:, :1])
    departure = np.cumsum(steps * unassumed[:tested], axis=1)
    # Validation says nothing of the later years, so what has built up is taken back, slowly at both ends.
    # A user's long-term rate hastens that, so that the rate holds exactly from the year that it should.
    hastened = unassumed[tested:] / unassumed[tested - 1] if unassumed[tested - 1] else 1
    left = (1 - takeover(horizon - tested, _FADING_YEARS)) * hastened
    departure = np.hstack([departure, np.outer(departure[:, -1], left)])
    older = wide.ages[data.ages.size :]
    taper = np.interp(older, [data.ages[-1], max(_OLDEST, wide.ages[-1] + 1)], [1, 0])
    return np.vstack([departure, np.outer(taper, departure[-1])]), 0.0
