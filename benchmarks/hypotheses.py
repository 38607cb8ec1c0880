"""Learn the default's pace of improvement, its spread and its weights, for each set of constants.

SmoothAPC is fitted once to each case: one sex of a country other than Sweden, at ages 0-100, in up to 30
years before one of the origins 1964, 1969, ... A cell's log rate is then taken to be Gaussian under each
hypothesis and volatility, so every score has a closed form. A set uses no year after its last, and learns:

1. The long run: the countries' mean improvement since 1950, and the median country's latest rates.
2. The typical improvement that gave the best CRPS, up to 30 years ahead.
3. The weights and the widening of the spread that gave the best log score. Alone, that would give one
   hypothesis nearly everything, on the evidence of a few decades, so the weights are steady ones. In each
   band of ages, the 95% interval must also have held 93% of the cells in the eighth to tenth years.

Countries share their eras, so every calendar year counts alike, however many forecasts reached it. Under 45
the latest decades foretell best (``smooth_apc_priors --recency``), so steps 1 and 2 leave those ages alone.

It then prints how far a population's own last ten years should move its weights, and the mixture's CRPS over
that of the typical hypothesis alone. The result is a file to copy to stackmort/models/smooth_apc/learned/.
"""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, ndtr, ndtri, softmax

import stackmort as sm
from benchmarks import harness
from benchmarks.smooth_apc_priors import SOVIET, SOVIET_WEIGHT, TEST_COUNTRY, write
from stackmort.arrays import Array
from stackmort.averaging.evidence import PRIOR_STRENGTH
from stackmort.averaging.rules import best_mixture
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc import hypotheses
from stackmort.models.smooth_apc.constants import LAST_YEARS, MEDIAN_AGES, WIDENING_AGES, Constants, of_fit
from stackmort.models.smooth_apc.model import as_population
from stackmort.models.smooth_apc.projection import Projection
from stackmort.runtime.files import atomic_path
from stackmort.runtime.parallel import serial_blas

OUTPUT = harness.OUTPUT / "hypotheses"
AGES, HORIZON, ORIGINS, FEWEST_YEARS = np.arange(101.0), 30, range(1964, 2010, 5), 15
BANDS, LEAST_COVER = (0, 15, 40, 65, 90), 0.93
#: By (age, knot), the improvement that a value of one at each knot makes.
BASIS = np.transpose([axis.improvement(AGES, of_fit(0), tuple(unit)) for unit in np.eye(9)])
ADULT = np.array(of_fit(0).improvement_ages) >= 45


def forecast(data: sm.MortalityData) -> dict[str, Array]:
    """The moments of a fit's log rates by (age, year), and their slopes in its typical improvement."""
    model, constants = sm.SmoothAPC(draws=8), of_fit(data.years[-1])
    fit = model.estimate_with(constants, data, seed=1)
    projection, population = Projection(model, fit, HORIZON), as_population(data, constants)
    structure, log_scales = population.structure, np.log(fit.posterior["scale"].values[0]).mean(axis=0)
    filtered = population.filter(log_scales, model.fitted_log_rates(fit).T, np.zeros(data.years.size, int))
    step = np.zeros((len(structure.transition), ADULT.size))
    step[structure.blocks["level"]] = -BASIS
    state, slopes = 0 * step, []
    for whitener, gain in filtered.updates:
        state = structure.transition @ state + step
        state -= gain @ (whitener @ (structure.loading @ state))
    for _ in range(HORIZON):
        state = structure.transition @ state + step
        slopes.append(structure.loading @ state)
    slopes = np.stack(slopes, axis=1)
    centre = projection.centres().mean(axis=0) + projection.fading.moments(HORIZON)[0]
    return {
        "at_zero": centre - slopes @ constants.typical_improvement,
        "slopes": slopes.astype(np.float32),
        "calm": projection.calm_variance().mean(axis=0),
        "between": projection.centres().var(axis=0),
        "today": structure.loading @ fit.posterior["state_mean"].values[0].mean(axis=0),
    }


def cases(panel: sm.Panel, records: dict[int, Constants]) -> pd.DataFrame:
    """A row for each case and later cell, at every third age. Cells with very few deaths are left out."""
    tables = []
    for turn, origin in enumerate(ORIGINS):
        for index, ((country, sex), data) in enumerate(sorted(panel.items())):
            is_long = data.years[0] <= origin + 1 - FEWEST_YEARS and data.years[-1] > origin
            if (index + index // 2 + turn) % 2 or country == TEST_COUNTRY or not is_long:
                continue
            if not (path := OUTPUT / f"{country}-{sex}-{origin}.npz").exists():
                with atomic_path(path) as temporary, temporary.open("wb") as file:
                    np.savez(file, **forecast(data.sel(year=slice(origin - 29, origin))))
            found, later = dict(np.load(path)), data.sel(year=slice(origin + 1, origin + HORIZON))
            deaths, exposure = later.deaths.values, later.exposure.values
            rough = found["at_zero"] + found["slopes"] @ of_fit(origin).typical_improvement
            expected = exposure * np.exp(rough[:, : later.years.size])
            cells = np.nonzero(later.observed.values & (expected >= 4) & (AGES % 3 == 0)[:, None])
            columns = {
                "country": country,
                "origin": origin,
                "case": len(tables),
                "age": cells[0],
                "ahead": cells[1],
                "year": later.years[cells[1]],
                "error_at_zero": np.log((deaths[cells] + 0.5) / exposure[cells]) - found["at_zero"][cells],
                "calm": found["calm"][cells],
                "noise": found["between"][cells] + 1 / (expected[cells] + 0.5),
            }
            columns |= {f"slope {knot}": slope for knot, slope in enumerate(found["slopes"][cells].T)}
            for last, constants in records.items():
                gap = hypotheses.gap_to_median(AGES, constants, found["today"], sex, origin)
                columns[f"gap {last}"] = gap[cells[0]]
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def record(panel: sm.Panel, last: int) -> Constants:
    """A set of constants with its long run and its median country. Rates are those of five years together."""
    falls, weights, latest = [], [], {"female": [], "male": []}
    for (country, sex), data in panel.items():
        if country != TEST_COUNTRY:
            deaths, exposure = (
                table.where(data.observed).to_pandas().T.reindex(range(1950, last + 1)).rolling(5).sum()
                for table in (data.deaths, data.exposure)
            )
            log_rates = np.log((deaths + 0.5) / exposure)
            falls.append(-log_rates.diff())
            weights.append(falls[-1].notna() * weight_of(country) / (1 + 200 / (deaths + 0.5)))
            latest[sex].append(log_rates.iloc[-1])
    by_year = np.nansum(np.multiply(falls, weights), axis=0)[5:] / np.nansum(weights, axis=0)[5:]
    constants, mean = of_fit(last), np.linalg.lstsq(BASIS, by_year.mean(axis=0))[0]
    long_run = np.where(ADULT, mean, constants.typical_improvement)
    medians = {
        f"{sex}_median": np.nanmedian(rows, axis=0) - 2 * BASIS @ long_run - axis.rough_log_rates(AGES)
        for sex, rows in latest.items()
    }
    medians = {name: rounded(values[list(MEDIAN_AGES)], 3) for name, values in medians.items()}
    return replace(constants, long_run_improvement=rounded(long_run, 5), **medians)


def weight_of(country: str) -> float:
    return SOVIET_WEIGHT if country in SOVIET else 1.0


def rounded(values: Array, digits: int) -> tuple[float, ...]:
    return tuple(np.round(values, digits).tolist())


def years_alike(cells: pd.DataFrame) -> Array:
    """The weight of each cell."""
    weights = cells["country"].map(weight_of)
    weights /= weights.groupby(cells["year"]).transform("sum")
    return (weights / weights.sum()).to_numpy()


def distance(mean: Array, variance: Array) -> Array:
    """E|X| for Gaussian X."""
    z = mean / np.sqrt(variance)
    return mean * (2 * ndtr(z) - 1) + np.sqrt(2 * variance / np.pi) * np.exp(-(z**2) / 2)


@dataclass(frozen=True)
class Mixture:
    """The errors (hypothesis, cell) of some cells under a set of constants."""

    cells: pd.DataFrame
    constants: Constants
    errors: Array

    @classmethod
    def of(cls, cells: pd.DataFrame, constants: Constants) -> Self:
        at = cells["age"].to_numpy(), cells["ahead"].to_numpy()
        falls = hypotheses.departures(AGES, constants, np.ones(AGES.size), HORIZON).cumsum(axis=-1)[:, *at]
        falls[-1] *= cells[f"gap {constants.last_year}"].to_numpy()
        falls += hypotheses.easing(AGES, constants, HORIZON).cumsum(axis=1)[at]
        error = cells["error_at_zero"] - cells.filter(like="slope") @ np.array(constants.typical_improvement)
        return cls(cells, constants, error.to_numpy() + falls)

    def variances(self, widening: Array) -> Array:
        """By (volatility, cell)."""
        calm = np.interp(self.cells["age"], WIDENING_AGES, widening) ** 2 * self.cells["calm"]
        return np.outer(np.square(self.constants.volatilities), calm) + self.cells["noise"].to_numpy()

    def densities(self, widening: Array) -> Array:
        """By (hypothesis, cell), up to a constant."""
        variances = self.variances(widening)
        each = np.exp(-(self.errors[:, None] ** 2) / (2 * variances)) / np.sqrt(variances)
        return np.array(self.constants.volatility_chances) @ each + 1e-12

    def cover(self, weights: Array, widening: Array) -> pd.Series:
        """By band of ages, the share in the 95% interval. Its edge is blurred, so that it has a slope."""
        each = ndtr(self.errors[:, None] / np.sqrt(self.variances(widening)))
        z = abs(ndtri(weights @ (np.array(self.constants.volatility_chances) @ each).clip(1e-9, 1 - 1e-9)))
        return pd.Series(expit((1.96 - z) / 0.03)).groupby(np.digitize(self.cells["age"], BANDS)).mean()

    def crps(self, weights: tuple[float, ...]) -> Array:
        """By cell, for a mixture of the first hypotheses."""
        by_volatility = self.constants.volatility_chances, self.variances(np.array(self.constants.widening))
        parts = [
            (weight * chance, error, variance)
            for weight, error in zip(weights, self.errors, strict=False)
            for chance, variance in zip(*by_volatility, strict=True)
        ]
        between = sum(p * q * distance(e - f, u + v) for p, e, u in parts for q, f, v in parts)
        return sum(share * distance(error, variance) for share, error, variance in parts) - between / 2


def learn_typical(cells: pd.DataFrame, constants: Constants) -> Constants:
    weights, typical = years_alike(cells) * (cells["age"] >= 40), np.array(constants.typical_improvement)
    variance, slopes = (
        (0.7 * cells["calm"] + cells["noise"]).to_numpy(),
        cells.filter(like="slope").to_numpy(),
    )
    error = cells["error_at_zero"].to_numpy() - slopes @ typical

    def loss(percent: Array) -> float:
        return weights @ (distance(error - slopes[:, ADULT] @ percent / 100, variance) / np.sqrt(variance))

    typical[ADULT] += minimize(loss, np.zeros(ADULT.sum())).x / 100
    return replace(constants, typical_improvement=rounded(typical, 5))


def learn_mixture(cells: pd.DataFrame, constants: Constants) -> Constants:
    mixture, shares, count = Mixture.of(cells, constants), years_alike(cells), len(hypotheses.HYPOTHESES)
    later = Mixture.of(cells.query("7 <= ahead < 10"), constants)

    def loss(point: Array) -> float:
        weights = softmax(point[:count])
        score = shares @ np.log(weights @ mixture.densities(point[count:]))
        shortfall = (LEAST_COVER - later.cover(weights, point[count:])).clip(lower=0)
        return -score - PRIOR_STRENGTH * np.log(weights).mean() + 100 * shortfall @ shortfall

    point = minimize(loss, np.ones(count + len(WIDENING_AGES)), method="L-BFGS-B").x
    return replace(constants, weights=rounded(softmax(point[:count]), 2), widening=rounded(point[count:], 2))


def own_years(cells: pd.DataFrame, constants: Constants) -> pd.Series:
    """By strength, the gain in log score at 50-90 when the ten years before an origin move the weights."""
    cells = cells.query("50 <= age <= 90")
    table = pd.DataFrame(Mixture.of(cells, constants).densities(np.array(constants.widening)).T, cells.index)
    by_case, prior = dict(iter(cells.groupby(["country", "origin"]))), np.array(constants.weights)
    gains = {}
    for strength in 0.1, 0.3, 1, 3, 10, 30:
        gain = pd.Series(0.0, cells.index)
        for (country, origin), later in by_case.items():
            if (earlier := by_case.get((country, origin - 10))) is not None:
                lpd = np.log(table.loc[earlier.query("ahead < 10").index].to_numpy())
                weights, density = best_mixture(lpd, strength * len(lpd) * prior), table.loc[later.index]
                gain[later.index] = np.log(density @ weights / (density @ (prior / prior.sum())))
        gains[strength] = years_alike(cells) @ gain
    return pd.Series(gains).rename_axis("strength")


def against_typical(cells: pd.DataFrame, constants: Constants) -> pd.DataFrame:
    """Each case's CRPS ratio, by decade ahead, at all ages and at 50-90."""
    mixture = Mixture.of(cells, constants)
    weights = np.divide(constants.weights, sum(constants.weights))
    cells = cells.assign(mixed=mixture.crps(tuple(weights)), alone=mixture.crps((1.0,)))
    cells["decade"] = cells["ahead"] // 10 + 1
    both = pd.concat([cells.assign(ages="0-100"), cells.query("50 <= age <= 90").assign(ages="50-90")])
    means = both.groupby(["ages", "decade", "origin", "case"])[["mixed", "alone"]].mean()
    return np.log(means["mixed"] / means["alone"]).rename("log_ratio").reset_index()


def main() -> None:
    panel = harness.many_populations(harness.parser(__doc__).parse_args().hmd).sel(age=slice(0, 100))
    warnings.simplefilter("ignore", sm.StackmortWarning)
    records = {last: record(panel, last) for last in LAST_YEARS}
    cells, learned, ratios = cases(panel, records), {}, []
    for last, constants in records.items():
        known = cells[cells["year"] <= last]
        constants = learn_mixture(known, learn_typical(known, constants))
        learned[last] = {
            name: value for name, value in vars(constants).items() if value != vars(of_fit(last))[name]
        }
        harness.show(f"Up to {last}: gain from a population's own years", own_years(known, constants), 4)
        served = cells[cells["origin"].map({year: of_fit(year).last_year for year in ORIGINS}) == last]
        ratios += [against_typical(served, constants)] if len(served) else []
    table = pd.concat(ratios).pivot_table("log_ratio", "origin", ["ages", "decade"], margins=True)
    harness.show("CRPS over the typical hypothesis's. Origins before 1998 were learned from.", np.exp(table))
    write(OUTPUT / "pace.json", json.dumps(learned).replace('], "', '],\n  "').replace("}, ", "},\n ") + "\n")
    print(f"The constants are in {OUTPUT / 'pace.json'}")


if __name__ == "__main__":
    with serial_blas:
        main()
