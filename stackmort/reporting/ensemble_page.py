"""The parts of a forecast's report that only a mixture has. Their words are in ``templates/mixture.html``."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import EnsembleFit, rule_called, validation_table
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


def _validation(fit: EnsembleFit) -> dict[str, Any]:
    table, scores = validation_table(fit), fit.validation_scores.sort_values("log_score", ascending=False)
    cells = table.index.to_frame()
    return {
        "years": sorted(cells["year"].unique()),
        "origins": sorted(cells["origin"].unique()),
        "longest": (cells["year"] - cells["origin"]).max(),
        "cells": len(table),
        "scores": scores.to_dict("index"),
        "share_best": table.idxmax(axis=1).value_counts(normalize=True).to_dict(),
        "mixture": logsumexp(table.to_numpy(), axis=1, b=fit.weights[table.columns].to_numpy()).mean(),
        "best": scores.index[0],
        "second": scores.index[1],
        "lead": -scores["difference"].iloc[1],
        "pictures": {
            "horizon": picture(plots.validation(fit, by="horizon", ax=panel(3.5))),
            "age": picture(plots.validation(fit, by="age", ax=panel(3.5))),
        },
    }
