"""Andersson and Lindholm's experiment: Swedish males aged 0-100, 60 years to fit and the next 10 to score.

python -m benchmarks.sweden                          their Table 1, on all 22 windows
python -m benchmarks.sweden --models smoothapc,lc    some other models, by their command-line names
python -m benchmarks.sweden --dimensions             the choice of factors and bases, on four windows
"""

import hashlib
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import harness
from stackmort import LeeCarterPoisson, MortalityData, MortalityModel, Plat, StateSpace
from stackmort.catalogue import MODELS, PUBLISHED
from stackmort.evaluation.scores import cell_scores

FIRST_YEARS = range(1931, 1953)
FITTED_YEARS, HORIZON = 60, 10
exact = partial(StateSpace.paper, inference="exact")

#: The paper's four models, the first two by either inference, under the names of its published scores.
PAPER: dict[str, MortalityModel] = {
    "affine_svi": StateSpace.paper(),
    "radial_svi": StateSpace.paper(emission="radial"),
    "affine": exact(),
    "radial": exact(emission="radial"),
    "lee_carter": LeeCarterPoisson(exclude_shocks=False),
    "plat_poisson": Plat(family="poisson", exclude_shocks=False),
}
VARIANTS: dict[str, MortalityModel] = {
    "affine_nb": exact(family="negative_binomial"),
    "radial_nb": exact(emission="radial", family="negative_binomial"),
}
DIMENSIONS: dict[str, MortalityModel] = {
    **{f"affine, {factors} factors": exact(factors=factors) for factors in range(1, 7)},
    **{
        f"radial, {factors} factors, {bases} bases": exact(emission="radial", factors=factors, bases=bases)
        for factors in (3, 4, 5)
        for bases in (10, 15, 20)
    },
}


def score_window(model: MortalityModel, data: MortalityData, first_year: int) -> dict[str, Any]:
    """The log score of each horizon, summed over the ages, with the fit's cost and verdict."""
    origin = first_year + FITTED_YEARS - 1
    window = data.sel(year=slice(first_year, origin + HORIZON))
    key = repr(vars(model)).encode() + window.deaths.values.tobytes() + window.exposure.values.tobytes()

    def measure() -> dict[str, Any]:
        began = time.process_time()
        fit = model.fit(window.sel(year=slice(first_year, origin)), seed=1)
        seconds = time.process_time() - began
        cells = cell_scores(fit.forecast(HORIZON, draws=1000), window)
        scores, cover = cells["log_score"].sum("age", skipna=False).values, cells["cover95"].mean().item()
        print(f"{model!r} from {first_year}: {scores.mean():.1f} in {seconds:.1f} s", file=sys.stderr)
        return {"scores": scores.tolist(), "cover95": cover, "seconds": seconds, "ok": fit.diagnostics.ok}

    return harness.kept(f"sweden/{model.name}-{first_year}-{hashlib.sha256(key).hexdigest()[:12]}", measure)


def summarise(name: str, results: Sequence[dict[str, Any]], published: pd.DataFrame | None) -> dict[str, Any]:
    """One row of the table. `published` is the authors' mean score by horizon on the same windows."""
    windows = pd.DataFrame(results)
    by_horizon = pd.DataFrame(windows["scores"].tolist(), columns=range(1, HORIZON + 1)).mean(skipna=False)
    row = {"model": name, "log_score": by_horizon.mean(skipna=False), "cover95": windows["cover95"].mean()}
    if published is not None:
        row["r2"] = r_squared(by_horizon, published)
        if name in PAPER:
            theirs = published[name.removesuffix("_poisson").removesuffix("_svi")]
            row |= {"paper": theirs.mean(), "paper_r2": r_squared(theirs, published)}
    seconds, converged = windows["seconds"], f"{windows['ok'].sum()}/{len(windows)}"
    return row | {"converged": converged, "median_s": seconds.median(), "slowest_s": seconds.max()}


def r_squared(by_horizon: pd.Series, published: pd.DataFrame) -> float:
    """The share of the way from the last observed rates to a perfect forecast, averaged over the horizons."""
    return ((by_horizon - published["last_year"]) / (published["saturated"] - published["last_year"])).mean()


def main() -> None:
    known = (
        {name: MODELS[name](exclude_shocks=False) for name in (*PUBLISHED, "smoothapc", "randomwalk")}
        | PAPER
        | VARIANTS
    )
    parser = harness.parser(__doc__)
    parser.add_argument("--models", default=",".join(PAPER), help=f"any of {', '.join(known)}")
    parser.add_argument("--dimensions", action="store_true", help="compare numbers of factors and bases")
    parser.add_argument("--every", type=int, help="use every n-th window (1, or 7 with --dimensions)")
    parser.add_argument(
        "--published",
        type=Path,
        help="the authors' scores by first_year and horizon; without them there is no R squared",
    )
    options = parser.parse_args()
    if unknown := [name for name in options.models.split(",") if name not in known]:
        parser.error(f"There is no model {unknown[0]!r}. Choose among {', '.join(known)}.")
    models = DIMENSIONS if options.dimensions else {name: known[name] for name in options.models.split(",")}
    first_years = FIRST_YEARS[:: options.every or (7 if options.dimensions else 1)]

    data = harness.population(options.hmd, "SWE", "male")
    if data.years[-1] < (needed := first_years[-1] + FITTED_YEARS + HORIZON - 1):
        parser.error(f"The Swedish files end in {data.years[-1]}, and the last window needs {needed}.")
    data, published = data.sel(age=slice(0, 100)), None
    if options.published:
        scores = pd.read_csv(options.published)
        published = scores[scores["first_year"].isin(first_years)].groupby("horizon").mean()

    rows = [
        summarise(name, [score_window(model, data, year) for year in first_years], published)
        for name, model in models.items()
    ]
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
