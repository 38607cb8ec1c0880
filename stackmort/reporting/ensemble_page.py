"""The parts of a forecast's report that only a mixture has. Their words are in ``templates/mixture.html``."""

from collections.abc import Mapping
from itertools import islice
from typing import Any, cast

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import (
    EnsembleFit,
    mixture_scores,
    populations_pooled,
    rule_called,
    stacking_by_origin,
    validation_table,
)
from stackmort.averaging.hierarchical import options_of
from stackmort.core.forecast import Forecast
from stackmort.reporting import plots
from stackmort.reporting.measures import Measure
from stackmort.reporting.members import (
    disagreement_share,
    member_values,
    require_ensemble,
    weight_range,
)
from stackmort.reporting.page import panel, picture
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.ensembles import draw_disagreement, draw_weights

#: The share of leads up to each size, in lasting errors, that kept their sign in the next ten years.
#: From `python -m benchmarks.hierarchical`, with both sets of members.
_LEADS_THAT_HELD = {0.5: 0.58, 1.0: 0.82, np.inf: 0.98}


def sections(forecast: Forecast, headline: Measure, values: xr.DataArray) -> dict[str, Any]:
    """The weights, the validation and the disagreement between members."""
    fit = require_ensemble(forecast)
    rule, height = fit.weighting, 1.1 + 0.3 * len(fit.members)
    ranges = ((name, weight_range(fit, name)) for name in dict.fromkeys([rule, "stacking", "pseudo-bma"]))
    drawn = dict(islice(((name, spread) for name, spread in ranges if spread is not None), 2))
    by_member = member_values(forecast, headline, values)
    medians = {name: float(np.median(draws)) for name, draws in by_member.items()}
    main = str(fit.weights.idxmax())
    shares = disagreement_share(values).values
    return {
        "rule": rule,
        "colours": {name: look.colour for name, look in looks(fit.members).items()},
        "weights": fit.weights[fit.weights > 1e-6].sort_values(ascending=False, kind="stable").to_dict(),
        "rules": [rule, *fit.all_weights.columns.drop(rule)],
        "meanings": {name: rule_called(fit, name).description for name in fit.all_weights},
        "all_weights": fit.all_weights.to_dict("index"),
        "prior": fit.prior_weights.to_dict() if "steady" in fit.all_weights else None,
        "prior_share": fit.model.prior_strength / (1 + fit.model.prior_strength),
        "weight_pictures": {
            name: picture(draw_weights(panel(height), fit.all_weights[name], spread))
            for name, spread in drawn.items()
        },
        "hierarchy": _hierarchy(fit),
        "validation": None if fit.validation_density is None else _validation(fit),
        "disagreement": {
            "picture": picture(draw_disagreement(panel(height + 0.4), fit, headline, values, by_member)),
            "first": shares[0],
            "last": shares[-1],
            "if_equal": _share_if_equal(by_member),
            "lowest": min(medians.items(), key=lambda item: item[1]),
            "highest": max(medians.items(), key=lambda item: item[1]),
            "main": main,
            "main_interval": np.quantile(by_member[main], [0.025, 0.975]).tolist()
            if main in by_member
            else None,
            "missing": [name for name in fit.members if name not in by_member],
        },
    }


def _share_if_equal(by_member: Mapping[str, Array]) -> float:
    """The share of the variance that would lie between the members if they had equal weights."""
    between = np.var([draws.mean() for draws in by_member.values()])
    return float(between / max(between + np.mean([draws.var() for draws in by_member.values()]), 1e-300))


def _hierarchy(fit: EnsembleFit) -> dict[str, Any] | None:
    if not (options := options_of(fit.model.weighting)):
        return None
    return {
        "populations": populations_pooled(fit),
        "observations": fit.hierarchies[fit.weighting].attrs["observations"],
        "pictures": {by: picture(plots.weights(fit, by=cast(Any, by), ax=panel(3.5))) for by in options.by},
    }


def _validation(fit: EnsembleFit) -> dict[str, Any]:
    table, scores = validation_table(fit), fit.validation_scores.sort_values("log_score", ascending=False)
    cells, lead = table.index.to_frame(), -scores["difference"].iloc[1]
    size = lead / max(scores["lasting_error"].iloc[1], 1e-12)
    return {
        "years": sorted(cells["year"].unique()),
        "origins": sorted(cells["origin"].unique()),
        "longest": (cells["year"] - cells["origin"]).max(),
        "cells": len(table),
        "scores": scores.to_dict("index"),
        "share_best": table.idxmax(axis=1).value_counts(normalize=True).to_dict(),
        "mixture": mixture_scores(fit).mean(),
        "best": scores.index[0],
        "second": scores.index[1],
        "lead": lead,
        "lead_in_errors": size,
        "held": next(share for most, share in _LEADS_THAT_HELD.items() if size <= most),
        "by_origin": stacking_by_origin(fit).to_dict(),
        "pictures": {
            "horizon": picture(plots.validation(fit, by="horizon", ax=panel(3.5))),
            "age": picture(plots.validation(fit, by="age", ax=panel(3.5))),
        },
    }
