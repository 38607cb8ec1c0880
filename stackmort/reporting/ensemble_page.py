"""The parts of a forecast's report that only a mixture has. Their words are in ``templates/mixture.html``."""

from typing import Any

import numpy as np

from stackmort.averaging.ensemble_fit import (
    mixture_scores,
    populations_pooled,
    rule_called,
    stacking_by_origin,
    validation_table,
)
from stackmort.averaging.hierarchical import options_of
from stackmort.reporting import plots
from stackmort.reporting.assumptions import YEARS, improvement
from stackmort.reporting.measures import Population, as_table
from stackmort.reporting.members import ensemble_of, hypotheses_of, member_values, resampled
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.ensembles import disagreement_chart, weights_chart
from stackmort.reporting.plots.showing import UNDRAWN


def mixture_section(one: Population) -> dict[str, Any] | None:
    """The context of the template, or None for a single model."""
    if not (fit := ensemble_of(one.fit)) or len(fit.members) < 2:
        return None
    last = one.courses[one.headline].draws[:, -1]
    values = last.to_series()
    is_validated = fit.validation_density is not None
    section = {
        "fit": fit,
        "colours": {name: look.colour for name, look in looks(fit.members).items()},
        "scores": fit.validation_scores if is_validated else None,
        "mixture_score": mixture_scores(fit).mean() if is_validated else None,
        "disagreement": values.groupby(last["member"].values).transform("mean").var() / (values.var() or 1),
    }
    if hypotheses := hypotheses_of(fit):
        return section | {"hypotheses": {name: _hypothesis(one, name) for name in hypotheses}}

    replicates = resampled(fit)
    hierarchy = options_of(fit.model.weighting)
    by_member = member_values(one.forecast, one.headline)
    if replicates is not None:
        section["ranges"] = replicates.quantile([0.05, 0.95])
        section["tops"] = replicates.idxmax(axis=1).value_counts(normalize=True)
    if is_validated:
        section["cells"] = len(validation_table(fit))
        section["by_origin"] = stacking_by_origin(fit)
        section["validation"] = [plots.validation(fit, by=by, ax=UNDRAWN) for by in ("horizon", "age")]
    if hierarchy:
        section["pooled"] = populations_pooled(fit)
        section["varying"] = {by: plots.weights(fit, by=by, ax=UNDRAWN) for by in hierarchy.by}  # type: ignore[arg-type]
    return section | {
        "meanings": {name: rule_called(fit, name).description for name in fit.all_weights},
        "bars": weights_chart(fit.all_weights[fit.weighting], replicates),
        "intervals": disagreement_chart(one.forecast, one.headline, by_member),
        "medians": {name: np.median(draws) for name, draws in by_member.items() if name is not None},
    }


def _hypothesis(one: Population, name: str) -> dict[str, Any]:
    """The long-term improvement and the headline on the central rates of one hypothesis."""
    centre = one.fit.distribution(one.forecast.jump_off).only(name).centre(max(YEARS, len(one.years)))
    table = as_table(np.exp(centre.sel(age=one.data.ages)), one.data)
    return {
        "long_term": improvement(table, table.years[YEARS - 11 : YEARS]),
        "values": one.headline.of(table).to_series(),
    }
