"""The models behind a fit, and how the members of an ensemble compare."""

from contextlib import suppress
from typing import Any

import pandas as pd

from stackmort.averaging.ensemble_fit import EnsembleFit, rule_called
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.errors import InputError, StackmortError
from stackmort.models.relative import RelativeFit
from stackmort.reporting.measures import Measure, only_years

_MEMBER_DRAWS = 500
_WORST = {"max_rhat": "max", "min_ess_bulk": "min", "min_ess_tail": "min", "divergences": "max"}


def nation_or_own(fit: Fit) -> Fit:
    """The fit that sets the course of a forecast: for a scheme, its nation's."""
    return fit.nation if isinstance(fit, RelativeFit) else fit


def ensemble_of(fit: Fit) -> Any:
    """The ensemble's fit behind a fit, or None."""
    return ensemble if isinstance(ensemble := nation_or_own(fit), EnsembleFit) else None


def single_fits(fit: Fit) -> dict[str, Fit]:
    """The fits of single models behind a fit, by name."""
    own = nation_or_own(fit)
    return dict(own.members) if isinstance(own, EnsembleFit) else {own.model.name: own}


def anchor_of(fit: Fit) -> str | None:
    """The name of the member that the others start from, if they do."""
    return ensemble.distribution().anchor if (ensemble := ensemble_of(fit)) else None


def hypotheses_of(fit: Fit) -> dict[str, str]:
    """What each member assumes, if the members are one model's views of the long term."""
    return getattr(nation_or_own(fit).model, "hypotheses", None) or {}


def is_default(fit: EnsembleFit) -> bool:
    """Whether we chose the members. Before it had hypotheses, our default was anchored and steady."""
    return bool(hypotheses_of(fit)) or (fit.model.anchor, fit.weighting) == ("SmoothAPC", "steady")


def keeping_shocks(fit: Fit) -> list[str]:
    """The models that were fitted to the years of any shock as to the others."""
    was_withheld = "shocks_withheld" in nation_or_own(fit).posterior.attrs  # by an earlier release's ensemble
    return [name for name, one in single_fits(fit).items() if not (one.model.exclude_shocks or was_withheld)]


def weight_table(fit: Fit) -> pd.DataFrame:
    """Each model's ``weight`` in the forecast, followed by its weight under each other rule."""
    if ensemble := ensemble_of(fit):
        return ensemble.weights.to_frame().join(ensemble.all_weights.drop(columns=ensemble.weighting))
    return pd.DataFrame({"weight": 1.0}, pd.Index(single_fits(fit), name="model"))


def convergence(fit: Fit) -> pd.DataFrame:
    """For each model, its number of ``fits``, the worst of their figures, and the ``verdict`` on them."""
    own, members = nation_or_own(fit), single_fits(fit)
    alone = {"model": [own.model.name], "ok": own.diagnostics.ok, **own.diagnostics.figures}
    groups = pd.DataFrame(getattr(own, "member_diagnostics", alone)).groupby("model", sort=False)
    table = groups.agg({"ok": "all"} | {name: how for name, how in _WORST.items() if name in groups.obj})
    verdicts = {name: one.diagnostics.verdict for name, one in members.items()}
    return table.assign(fits=groups.size(), verdict=pd.Series(verdicts).where(table["ok"], "NOT converged"))


def replicates(weighting: str) -> int:
    """How many give a range. With 10,000 its ends have an error of 0.02 at most, but some rules are slow."""
    return 10_000 if weighting in ("stacking", "steady") else 1000


def resampled(fit: EnsembleFit, weighting: str | None = None) -> pd.DataFrame | None:
    """Weights that another validation period might have given, or None if the rule gives them no range."""
    weighting = weighting or fit.weighting
    has_years = fit.validation_density is not None and fit.validation_density.sizes["year"] > 1
    if has_years and rule_called(fit, weighting).needs in ("lpd", "prior"):
        with suppress(InputError):  # A saved fit lacks the code of a user's rule.
            return fit.resampled_weights(weighting, replicates=replicates(weighting))
    return None


def member_values(forecast: Forecast, measure: Measure) -> dict[Any, Any]:
    """Each member's draws of a measure in the last year, and then the mixture's under the key None."""
    last = measure.of(only_years(forecast))[:, 0]
    distribution = forecast.distribution
    values = {}
    are_whole = all(mixture.keeps_draws_whole for mixture in distribution.each(Mixture))
    for name in single_fits(forecast.fit):
        drawn = last[last["member"] == name]
        # A member with no weight never has to forecast, so nothing has yet shown that it can.
        with suppress(StackmortError):
            if not are_whole or drawn.size < min(_MEMBER_DRAWS, last.size):
                drawn = measure.of(only_years(redraw(forecast, distribution.only(name), draws=_MEMBER_DRAWS)))
            values[name] = drawn.values.ravel()
    return values | {None: last.values}
