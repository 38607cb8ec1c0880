"""Richman and Wüthrich's comparison: 76 populations at ages 0-99, fitted to 1950-1999, tested on 2000-2016.

With ``--origin 1990`` the test is 1991-1999, which is where settings are chosen.
"""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import stackmort as sm
from benchmarks.harness import OUTPUT, kept, many_populations, parser, show

Fits = Mapping[tuple[str, str], sm.Fit]
ALONE, REGION = ("country", "sex"), ("region", "sex")
#: Each baseline under the paper's name, with the paper's mean and median MSE x 10^4.
BASELINES = {
    "LC_SVD": (sm.CAE(exclude_shocks=False, group_by=ALONE), 5.50, 2.48),
    "ACF_SVD_region": (sm.ACF(exclude_shocks=False, group_by=REGION, own="none"), 3.46, 2.50),
    "ACF_SVD_country": (sm.ACF(exclude_shocks=False, group_by=REGION, own="walk"), 7.30, 4.77),
    "ACF_AR1": (sm.ACF(exclude_shocks=False), np.nan, np.nan),
    "CAE_SVD": (sm.CAE(exclude_shocks=False), 4.76, 2.35),
    "CAE2_SVD": (sm.CAE(exclude_shocks=False, terms=2), 12.01, 1.79),
}
#: The paper's mean MSE x 10^4 of DEEP5 over ten seeds, by origin.
PUBLISHED = {1990: 4.79, 1999: 2.79}
STRANGERS = ("BEL", "CZE", "FRATNP", "ISL", "JPN", "SWE", "TWN", "USA")
DRAWS, OURS = 400, sm.DeepLC(exclude_shocks=False)
DECADES, FACTORS = (1970, 1980, 1990), (0.8, 0.9, 1.0, 1.1, 1.25, 1.4)


class Study:
    """The data on either side of an origin, and the paper's score."""

    def __init__(self, folder: Path, origin: int) -> None:
        self.origin, last = origin, 2016 if origin == 1999 else min(origin + 10, 1999)
        self.panel = many_populations(folder).sel(age=slice(0, 99), year=slice(1950, last))
        self.train, self.test = (
            self.panel.sel(year=slice(None, origin)),
            self.panel.sel(year=slice(origin + 1, None)),
        )

    @cached_property
    def rates(self) -> dict[tuple[str, str], xr.DataArray]:
        """By the paper's rule: a zero or missing rate is the mean over the countries that have one."""
        positive = {key: data.rates.where(data.rates > 0) for key, data in self.panel.items()}
        means = {
            sex: xr.concat(
                [table for key, table in positive.items() if key[1] == sex], "country", join="outer"
            ).mean("country")
            for sex in self.panel.sexes
        }
        return {key: table.fillna(means[key[1]]) for key, table in positive.items()}

    @cached_property
    def exact(self) -> sm.Panel:
        """Those rates with a vast exposure, so that a model takes every cell at face value."""
        train = {key: table.sel(year=slice(None, self.origin)) for key, table in self.rates.items()}
        counts = {
            key: sm.MortalityData(1e12 * table, xr.full_like(table, 1e12)) for key, table in train.items()
        }
        return sm.Panel(counts, regions=self.panel.regions)

    def lee_carter(self) -> Fits:
        train = {key: table.sel(year=slice(None, self.origin)) for key, table in self.rates.items()}
        return {
            key: sm.LeeCarterSVD(exclude_shocks=False).fit(sm.MortalityData.from_rates(table), seed=1)
            for key, table in train.items()
        }

    def score(self, fits: Fits, *, intervals: bool = True) -> dict[str, object]:
        """Each population's MSE x 10^4 of the median rate, and the coverage over all cells."""
        mse, cells = {}, []
        for key, fit in fits.items():
            observed = self.rates[key].sel(year=slice(self.origin + 1, None)).values
            # These models' log rates are symmetric about one centre, so no draws are needed for the median.
            median = np.exp(fit.model.marginals(fit, observed.shape[1]).mean[0])
            mse[" ".join(key)] = 1e4 * float(((median - observed) ** 2).mean())
            if intervals:
                forecast = fit.forecast(observed.shape[1], draws=DRAWS)
                cells.append(sm.score(forecast, self.test[key], by=["age", "horizon"]).reset_index())
        result: dict[str, object] = {
            "mse": mse,
            "unconverged": sum(not fit.diagnostics.ok for fit in fits.values()),
        }
        if intervals:
            table = pd.concat(cells)
            result |= table[["cover80", "cover95", "crps"]].mean().to_dict()
            result["by_horizon"] = table.groupby("horizon")["cover95"].mean().to_dict()
            result["by_age"] = table.groupby(table["age"] // 20 * 20)["cover95"].mean().to_dict()
            result["by_population"] = [part["cover95"].mean() for part in cells]
        return result

    def measure(
        self,
        name: str,
        model: sm.MortalityModel,
        *,
        seed: int = 1,
        exact: bool = False,
        intervals: bool = True,
    ) -> dict:
        def compute() -> dict[str, object]:
            panel, began = self.exact if exact else self.train, time.process_time()
            fits = model.fit(panel, seed=seed)
            seconds = time.process_time() - began
            if model == OURS:
                fits.save(self.saved(seed))
            return {"seconds": seconds, **self.score(fits, intervals=intervals and not exact)}

        return kept(f"multipopulation/{self.origin}-{name}-{seed}{'-exact' * exact}", compute)

    def saved(self, seed: int) -> Path:
        return OUTPUT / f"multipopulation/{self.origin}-DeepLC-{seed}.nc"


def summary(results: Mapping[str, dict]) -> pd.DataFrame:
    mse = pd.DataFrame({name: result["mse"] for name, result in results.items()})
    table = pd.DataFrame({"mean": mse.mean(), "median": mse.median()})
    extra = pd.DataFrame(results).T.filter(["cover80", "cover95", "crps", "seconds", "unconverged"])
    return table.join(extra.astype(float))


def default(study: Study, seeds: list[int]) -> None:
    name = f"multipopulation/{study.origin}-LeeCarterSVD"
    results = {"LeeCarterSVD": kept(name, lambda: study.score(study.lee_carter(), intervals=False))}
    for seed in seeds:
        results[f"DeepLC, seed {seed}"] = study.measure("DeepLC", OURS, seed=seed)
        results[f"not adjusted, seed {seed}"] = study.measure(
            "plain", sm.DeepLC(exclude_shocks=False, adjust=False), seed=seed
        )
    table, baseline = summary(results), pd.Series(results["LeeCarterSVD"]["mse"])
    table[["mean_ratio", "median_ratio"]] = table[["mean", "median"]] / table[["mean", "median"]].iloc[0]
    table["wins"] = [(pd.Series(result["mse"]) < baseline).sum() for result in results.values()]
    show("MSE x 10^4 against Lee-Carter by SVD", table)
    first = results[f"DeepLC, seed {seeds[0]}"]
    for by in ("horizon", "age"):
        show(f"Coverage of DeepLC's 95% intervals by {by}", pd.DataFrame([first[f"by_{by}"]]))
    show("The same by population", pd.Series(first["by_population"]).describe())


def strangers(study: Study, seeds: list[int]) -> None:
    """Eight countries are forecast from a reference that lacks them all."""
    others = study.panel.sel(country=[name for name in study.panel.countries if name not in STRANGERS])
    model, train = sm.DeepLC(exclude_shocks=False, reference=others), study.train.sel(country=STRANGERS)

    def compute(years: int) -> dict[str, object]:
        recent = train.sel(year=slice(study.origin - years + 1, None))
        return study.score({key: model.fit(data, seed=seeds[0]) for key, data in recent.items()})

    results = {
        f"outside, {years} years": kept(
            f"multipopulation/{study.origin}-strangers-{years}-{seeds[0]}", lambda years=years: compute(years)
        )
        for years in (50, 5)
    }
    study.measure("DeepLC", OURS, seed=seeds[0])
    inside = sm.load(study.saved(seeds[0]))
    results["inside"] = study.score({key: inside[key] for key in train})
    show("Populations outside the reference", summary(results))


def baselines(study: Study, seeds: list[int]) -> None:
    for exact, title in ((True, "the paper's rates"), (False, "the counts")):
        table = summary(
            {
                name: study.measure(name, model, seed=seeds[0], exact=exact)
                for name, (model, *_) in BASELINES.items()
            }
        )
        if study.origin == 1999:
            table[["paper_mean", "paper_median"]] = [figures for _, *figures in BASELINES.values()]
        show(f"The baselines, fitted to {title}", table)


def widths(folder: Path) -> None:
    """Whether the intervals should be scaled by a factor, on the three decades before the test years."""
    parts = ("level_error_sd", "step_sd", "trend_error_sd")

    def compute(origin: int) -> dict[str, dict[str, float]]:
        study, cells = Study(folder, origin), {factor: [] for factor in FACTORS}
        for key, fit in OURS.fit(study.train, seed=1).items():
            for factor, scores in cells.items():
                wider = fit.posterior.assign({name: fit.posterior[name] * factor for name in parts})
                forecast = replace(fit, posterior=wider).forecast(
                    study.test[key].years.size, draws=DRAWS // 2
                )
                scores.append(sm.score(forecast, study.test[key]))
        return {str(factor): pd.DataFrame(scores).mean().to_dict() for factor, scores in cells.items()}

    by_origin = {
        origin: kept(f"multipopulation/{origin}-widths", partial(compute, origin)) for origin in DECADES
    }
    table = pd.concat(
        {origin: pd.DataFrame(scores).T for origin, scores in by_origin.items()}, names=["origin", "factor"]
    )
    table = table[["cover80", "cover95", "crps", "log_score"]]
    show("DeepLC's intervals, by origin and factor", table, 4)
    show("Over the three origins", table.groupby("factor").mean(), 4)


def paper(study: Study, seeds: list[int]) -> None:
    results = {f"seed {seed}": study.measure("paper", sm.DeepLC.paper(), seed=seed) for seed in seeds}
    show(
        f"DeepLC.paper(). The paper's mean over ten seeds is {PUBLISHED[study.origin]}",
        summary(results),
    )


def main() -> None:
    parts = {part.__name__: part for part in (default, paper, baselines, strangers)}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=[*parts, "widths"], default=list(parts))
    arguments.add_argument("--origin", type=int, choices=(1990, 1999), default=1999)
    arguments.add_argument("--seeds", type=int, default=1, help="how many")
    args = arguments.parse_args()

    warnings.simplefilter("ignore", sm.StackmortWarning)  # the tables count the fits that did not converge
    study = Study(args.hmd, args.origin)
    for name in args.parts:
        if name == "widths":
            widths(args.hmd)
        else:
            parts[name](study, list(range(1, args.seeds + 1)))


if __name__ == "__main__":
    main()
