"""A posterior as a table."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.convergence import convergence_figures


def summarise_posterior(posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """The work of `Fit.summary`. A row is named like ``period[2010]``."""
    tables = []
    for name, values in posterior.data_vars.items():
        if not ({"chain", "draw"} <= set(values.dims) and values.dtype.kind in "fiu"):
            continue
        values = values.transpose("chain", "draw", ...)
        draws = values.values.reshape(*values.shape[:2], -1).astype(float)
        labels = product(*(values[dim].values for dim in values.dims[2:]))
        table = pd.DataFrame(
            {"mean": draws.mean(axis=(0, 1))},
            [f"{name}[{', '.join(map(str, label))}]" if label else name for label in labels],
        )
        if draws.shape[1] > 1:
            table["low"], table["high"] = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        if len(draws) > 1 and draws.shape[1] > 3:
            with np.errstate(all="ignore"):  # A parameter that a constraint fixes has none.
                table["rhat"] = convergence_figures(draws)["rhat"]
        tables.append(table)
    return (
        pd.concat(tables or [pd.DataFrame()])
        .reindex(columns=["mean", "low", "high", "rhat"])
        .rename_axis("parameter")
    )
