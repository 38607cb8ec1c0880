"""Learn one set of SmoothAPC's constants, from forecasts of the years up to 1998, 2006 or 2016.

    python -m benchmarks.smooth_apc_priors --hmd FOLDER --through YEAR [--hold-out]
    python -m benchmarks.smooth_apc_priors --hmd FOLDER --recency

A case is a population, an origin, up to 30 years to fit and up to 10 to forecast. Its loss is the log of its
mean CRPS, plus a little of its marginal log score, which keeps the intervals honest, and of its marginal
likelihood, which settles what forecasts hardly depend on. Adam descends the loss with gradients that include
the way each population's own scales answer a change of the constants. Ages 50-90 come first, then the
constants of the other ages are learned on ages 0-100, and last the infants' typical improvement on age 0
alone. Shocks are left out of the model here.

Every descent starts from the set of 1998, and a ridge pulls toward it. That set comes from a longer descent
from round figures, with the decades weighted alike, so ``--through 1998`` gives a slightly different one.

At ages 50-90 all decades count alike. At the other ages a decade counts half as much as the next one.
``--recency`` prints the test behind that choice, which uses no year after 1998.

The state is saved after each pass, and the same command takes it up again. The result is a file to copy to
stackmort/models/smooth_apc/learned/. Run ``benchmarks.hypotheses`` after that.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.special import expit, logit, ndtr

from benchmarks import harness
from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.smooth_apc import inference, kalman
from stackmort.models.smooth_apc.constants import (
    CHOSEN,
    LAST_YEARS,
    SCALES,
    Constants,
    of_fit,
)
from stackmort.models.smooth_apc.shocks import Shocks
from stackmort.models.smooth_apc.structure import Structure, build, variances
from stackmort.runtime.files import atomic_path
from stackmort.runtime.parallel import serial_blas

LEARNED = of_fit(LAST_YEARS[0])
#: What `benchmarks.hypotheses` learns afterwards.
LATER = ("long_run_improvement", "widening", "female_median", "male_median", "weights")
TEST_COUNTRY = "SWE"
# These six share one upheaval, so at full weight they would count the same event twelve times.
SOVIET, SOVIET_WEIGHT = ("BLR", "EST", "LTU", "LVA", "RUS", "UKR"), 0.33
FIRST_ORIGIN, FEWEST_YEARS = 1973, 18
INFANT_WEIGHT = 6  # in ages; more children die in their first year than in all the others
LOG_SCORE_WEIGHT, LIKELIHOOD_WEIGHT, RIDGE = 0.25, 0.003, 0.004
MATRICES = ("transition", "intercept", "loading", "start", "innovation", "noise")

Gradient = dict[str, Array]


@dataclass(frozen=True)
class Stage:
    """Some ages, the `bands` of them that are scored apart, the origins, and Adam's settings.

    The origins are `gap` years apart. The latest takes this `share` of the populations, and the share halves
    with every `half_life` before it.
    """

    name: str
    ages: range
    bands: int
    gap: int
    share: float
    half_life: float
    passes: int
    batch: int
    pace: float

    def structure(self, constants: Constants) -> Structure:
        """The model of these ages."""
        return build(np.array(self.ages), np.ones(len(self.ages)), constants)

    def chosen(self, populations: list[tuple[str, str]], last_year: int) -> Iterator[tuple[str, str, int]]:
        """The country, sex and origin of each case."""
        for turn, origin in enumerate(range(last_year - self.gap, FIRST_ORIGIN - 1, -self.gap)):
            stride = round(2 ** (turn * self.gap / self.half_life) / self.share)
            # Shifting by the country as well keeps an even stride from always picking one sex.
            for index, key in enumerate(populations):
                if (index + index // stride + turn) % stride == 0:
                    yield (*key, origin)


ADULTS = Stage("adults", range(50, 91), 1, gap=5, share=0.5, half_life=np.inf, passes=3, batch=14, pace=0.04)
ALL_AGES = Stage("all-ages", range(101), 5, gap=10, share=1, half_life=10, passes=2, batch=6, pace=0.08)
# Among 101 ages the infants are outvoted, and their typical improvement stays near that of the children.
INFANTS = Stage("infants", range(21), 1, gap=5, share=1, half_life=10, passes=2, batch=8, pace=0.15)


@dataclass
class Case:
    """A population at one origin, and the state of its fit, which follows the constants as they change."""

    name: tuple[str, str, int]
    weight: float
    bands: int
    population: inference.Population
    log_rates: Array
    log_scales: Array
    outcome: Array
    poisson_variance: Array


def make_case(name: tuple[str, str, int], data: MortalityData, stage: Stage, structure: Structure) -> Case:
    """Fit the years up to the origin, and keep those after it to score."""
    country, _, origin = name
    years = slice(max(origin - 29, data.years[0]), origin + 10)
    data = data.sel(age=list(stage.ages), year=years)
    deaths, exposure = (np.where(data.observed, table, 0.0).T for table in (data.deaths, data.exposure))
    past = data.years <= origin
    calm = np.zeros(past.sum(), dtype=np.int64)
    population = inference.Population(deaths[past], exposure[past], structure, Shocks(structure.age, calm))
    mode = inference.find_mode(population, calm, structure.prior_mean, population.first_guess())
    # The log of a count is close to Gaussian unless very few deaths are expected. Such cells are not scored.
    expected = uniform_filter1d(deaths[~past], 5, axis=0)
    scored = (expected >= 4) & (exposure[~past] > 0)
    if stage is INFANTS:
        scored[:, 1:] = False
    outcome = np.log((deaths[~past] + 0.5) / np.where(scored, exposure[~past], np.nan))
    weight = SOVIET_WEIGHT if country in SOVIET else 1
    return Case(
        name, weight, stage.bands, population, mode.log_rates, mode.log_scales, outcome, 1 / (expected + 0.5)
    )


class Tape:
    """A pass of the filter through a case and on into its future, kept so that it can be differentiated."""

    def __init__(self, case: Case, log_scales: Array, horizon: int) -> None:
        self.structure, self.log_scales = case.population.structure, log_scales
        self.remoteness = np.r_[case.population.remoteness, np.zeros(horizon)]
        self.system = system = self.structure.system(log_scales, self.remoteness)
        self.years, self.steps = len(case.log_rates), []
        self.filtered = case.population.filter(log_scales, case.log_rates, np.zeros(self.years, int))
        mean, covariance, centres, spreads = system.start_mean, system.start, [], []
        for year in range(self.years + horizon):
            expected = kalman.Expected(system, year, mean, covariance)
            self.steps.append(
                (mean, system.transition @ covariance, expected.mean, expected.covariance, expected.cross)
            )
            mean, covariance = expected.mean, expected.covariance
            if year >= self.years:
                centres.append(expected.centre)
                spreads.append(expected.spread.diagonal())
            else:
                gain = self.filtered.updates[year][1]
                mean, covariance = mean + gain @ self.filtered.errors[year], covariance - gain @ gain.T
        self.centres, self.variances = np.array(centres), np.array(spreads)

    def gradient(self, forecast: tuple[Array, Array] | None = None) -> Gradient:
        """Differentiate the log likelihood, or a loss whose slopes in the centres and variances are given."""
        system, filtered, loading = self.system, self.filtered, self.structure.loading
        total = {name: np.zeros_like(system.start) for name in ("transition", "innovation")}
        total |= {name: np.zeros_like(getattr(system, name)) for name in ("intercept", "noise")}
        total["loading"] = np.zeros_like(loading)
        by_mean, by_covariance, by_past = np.zeros_like(system.start_mean), np.zeros_like(system.start), 0.0
        for year in reversed(range(self.years if forecast is None else len(self.steps))):
            before, half, mean, covariance, cross = self.steps[year]
            if forecast is not None and year >= self.years:
                by_centre, by_spread = forecast[0][year - self.years], np.diag(forecast[1][year - self.years])
                by_cross = loading.T @ by_spread
            else:
                whitener, gain = filtered.updates[year]
                gain, pull = gain @ whitener, filtered.errors[year] @ whitener
                carried, by_centre = by_covariance @ gain, -by_mean @ gain
                by_spread = gain.T @ carried + (np.outer(by_centre, pull) + np.outer(pull, by_centre)) / 2
                if forecast is None:
                    by_centre = by_centre + pull
                    by_spread += (np.outer(pull, pull) - whitener.T @ whitener) / 2
                by_cross = np.outer(by_mean, pull) - 2 * carried + loading.T @ by_spread
            total["loading"] += np.outer(by_centre, mean) + by_spread @ cross.T + by_cross.T @ covariance
            total["noise"] += by_spread
            by_mean, added = by_mean + by_centre @ loading, by_cross @ (loading / 2)
            by_covariance = by_covariance + added + added.T
            total["intercept"] += by_mean
            total["transition"] += np.outer(by_mean, before) + 2 * by_covariance @ half
            total["innovation"] += system.volatility[year] * by_covariance
            by_past += (
                system.volatility[year] * self.remoteness[year] * np.vdot(by_covariance, system.innovation)
            )
            by_mean = system.transition.transposed @ by_mean
            by_covariance = system.transition.transposed.carry(by_covariance)
        total["start"], weights = by_covariance, variances(self.log_scales)
        total["log_scales"] = np.zeros_like(weights)
        for name in ("start", "innovation", "noise"):
            total["log_scales"] += 2 * weights * np.tensordot(getattr(self.structure, name), total[name])
            total[name] = weights[:, None, None] * total[name]
        total["log_scales"][-1] = 2 * by_past
        return total


def forecast_loss(case: Case, tape: Tape) -> tuple[dict[str, float], tuple[Array, Array]]:
    """The scores of a Gaussian forecast, and the slopes of the loss in its centres and its variances."""
    scored = np.isfinite(case.outcome)
    sd = np.sqrt(tape.variances + case.poisson_variance)
    z = np.where(scored, case.outcome - tape.centres, 0) / sd
    by_centre, by_sd = 1 - 2 * ndtr(z), np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)
    each, crps = sd * (by_sd - z * by_centre), np.ones_like(z)
    for band in np.array_split(np.arange(z.shape[1]), case.bands):
        if scored[:, band].any():
            crps[:, band] = each[:, band][scored[:, band]].mean()
    # Student's density stands in for the Gaussian, as uncertain scales give the real forecast such tails.
    weight = 9 / (8 + z**2)
    by_centre = by_centre / crps - LOG_SCORE_WEIGHT * weight * z / sd
    by_sd = by_sd / crps + LOG_SCORE_WEIGHT * (1 - weight * z**2) / sd
    scores = {
        "log_crps": np.log(crps[scored]).mean(),
        "log_score": -(np.log(sd) + 4.5 * np.log1p(z**2 / 8))[scored].mean(),
        "cover80": np.mean(np.abs(z[scored]) < 1.282),
        "cover95": np.mean(np.abs(z[scored]) < 1.96),
        "log_likelihood": tape.filtered.log_likelihood,
    }
    shares = scored * np.where(case.population.structure.age == 0, INFANT_WEIGHT, 1) / scored.sum()
    return scores, (shares * by_centre, shares * by_sd / (2 * sd))


def visit(case: Case, structure: Structure) -> tuple[dict[str, float], Gradient]:
    """Score a case, differentiate its loss in the structure, and move its scales toward their new mode."""
    case.population = replace(case.population, structure=structure)
    tape = Tape(case, case.log_scales, len(case.outcome))
    scores, slopes = forecast_loss(case, tape)
    direct, here = tape.gradient(slopes), tape.gradient()
    slope, information = inference.scale_derivatives(case.population, tape.filtered, case.log_scales)
    information += structure.prior_precision + np.diag(np.append(-2 * slope[:-1].clip(max=0), 0))
    # The mode answers a change of the constants by the inverse curvature times a mixed second derivative.
    # The loss needs that derivative in one direction only, so a single difference of gradients gives it.
    answer = np.linalg.solve(information, direct["log_scales"])
    reach = 1e-3 / np.abs(answer).max()
    there = Tape(case, case.log_scales + reach * answer, 0).gradient()
    gradient = {
        name: direct[name] + there[name] / reach - (1 / reach + LIKELIHOOD_WEIGHT) * here[name]
        for name in MATRICES
    }
    offset, precision = case.log_scales - structure.prior_mean, structure.prior_precision
    excess = np.outer(offset, offset) + np.linalg.inv(information) - np.linalg.inv(precision)
    gradient["prior_mean"] = precision @ (answer - LIKELIHOOD_WEIGHT * offset)
    gradient["prior_precision"] = LIKELIHOOD_WEIGHT * excess / 2 - np.outer(answer, offset)
    step = np.linalg.solve(information, here["log_scales"] - precision @ offset)
    case.log_scales = case.log_scales + step / max(1, 2 * np.abs(step).max())
    return scores, gradient


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, float]]:
    """Every number among the constants, by a name such as ``walk.by_age.2``."""
    if isinstance(value, int | float):
        yield name, value
        return
    for key, item in enumerate(value) if isinstance(value, tuple) else vars(value).items():
        yield from flatten(item, f"{name}.{key}".lstrip("."))


def rebuild(value: Any, numbers: dict[str, float], name: str = "") -> Any:
    """The constants with the named numbers replaced."""
    if isinstance(value, int | float):
        return numbers.get(name, value)
    if isinstance(value, tuple):
        return tuple(rebuild(item, numbers, f"{name}.{key}") for key, item in enumerate(value))
    return type(value)(
        **{k: rebuild(item, numbers, f"{name}.{k}".lstrip(".")) for k, item in vars(value).items()}
    )


def shifted(name: str, value: float, step: float) -> float:
    """Move a constant on a scale that keeps it in range, and on which a step of one is large."""
    if "persistence" in name or "roots" in name:
        return float(expit(logit(value) + 1.5 * step))
    if name.startswith("typical_improvement"):
        return value + 0.01 * step
    if name.startswith(("past_volatility", "wave_speed", "sharing")):
        return value + 0.5 * step
    return float(value * np.exp(step * (0.6 if "by_age" in name or "length" in name else 1)))


def learned_in(stage: Stage, name: str) -> bool:
    """Whether a constant is one that this stage learns."""
    if stage is INFANTS:
        return name == "typical_improvement.0"
    if name.startswith((*CHOSEN, *LATER, "last_year")):
        return False
    if name.startswith(("young", "midlife")) and "by_age" in name:
        return False  # these parts have a fixed outline over age
    young = SCALES.index("young")
    others = ("by_age.0", "by_age.1", f"spreads.{young}", f"sharing.{young}")
    others += tuple(
        f"improvement.{place}" for place, age in enumerate(LEARNED.improvement_ages) if not 45 <= age <= 90
    )
    return (name.startswith("young") or name.endswith(others)) == (stage is ALL_AGES)


def descend(stage: Stage, cases: list[Case], start: Constants, path: Path) -> Constants:
    """Run Adam over the cases, from the state saved at `path` if there is one."""
    origin = {name: value for name, value in flatten(start) if value and learned_in(stage, name)}

    def constants_at(point: Array) -> Constants:
        return rebuild(start, {n: shifted(n, origin[n], s) for n, s in zip(origin, point, strict=True)})

    def slope_at(point: Array, batch: list[Case]) -> Array:
        structure, total = stage.structure(constants_at(point)), {}
        for case in batch:
            for name, value in visit(case, structure)[1].items():
                total[name] = total.get(name, 0) + case.weight / len(batch) * value
        # Building a structure is cheap, so the last link of the chain rule is taken by differences.
        nearby = (stage.structure(constants_at(point + step)) for step in 1e-4 * np.eye(len(point)))
        changes = [
            sum(np.vdot(v, getattr(s, n) - getattr(structure, n)) for n, v in total.items()) for s in nearby
        ]
        return np.array(changes) / 1e-4 + RIDGE * point

    done, (point, momentum, energy) = 0, np.zeros((3, len(origin)))
    if path.exists():
        saved = json.loads(path.read_text())
        done, (point, momentum, energy) = saved["passes"], np.array(saved["adam"])
        for case, log_scales in zip(cases, saved["log_scales"], strict=True):
            case.log_scales = np.array(log_scales)
    batches = max(1, len(cases) // stage.batch)
    for current in range(done, stage.passes):
        order = np.random.default_rng(current).permutation(len(cases))
        for count, chosen in enumerate(np.array_split(order, batches), current * batches + 1):
            slope = slope_at(point, [cases[index] for index in chosen])
            momentum, energy = 0.8 * momentum + 0.2 * slope, 0.97 * energy + 0.03 * slope**2
            pace = stage.pace * min(1, 1.5 * (1 - count / (batches * stage.passes)) + 0.03)
            point = point - pace * momentum / (1 - 0.8**count) / (np.sqrt(energy / (1 - 0.97**count)) + 1e-4)
        state = {
            "passes": current + 1,
            "adam": np.array([point, momentum, energy]).tolist(),
            "log_scales": [case.log_scales.tolist() for case in cases],
        }
        write(path, json.dumps(state))
        print(
            f"{stage.name}: pass {current + 1} of {stage.passes}, {time.process_time():.0f} CPU s", flush=True
        )
    return constants_at(point)


def evaluate(cases: list[Case], structure: Structure) -> pd.DataFrame:
    """The scores of each case at the mode of its scales."""
    rows = []
    for case in cases:
        population, calm = (
            replace(case.population, structure=structure),
            np.zeros(len(case.population.deaths), int),
        )
        mode = inference.find_mode(population, calm, case.log_scales, case.log_rates)
        tape = Tape(replace(case, population=population), mode.log_scales, len(case.outcome))
        rows.append(forecast_loss(case, tape)[0])
    names = pd.MultiIndex.from_tuples([case.name for case in cases], names=["country", "sex", "origin"])
    return pd.DataFrame(rows, names)


def learn(
    stage: Stage,
    panel: dict[tuple[str, str], MortalityData],
    teachers: list[str],
    start: Constants,
    out: Path,
) -> Constants:
    """Learn a stage's constants from the `teachers`, and write every case's scores before and after."""
    structure = stage.structure(start)
    cases = [
        make_case((country, sex, origin), data.sel(year=slice(None, start.last_year)), stage, structure)
        for country, sex, origin in stage.chosen(sorted(panel), start.last_year)
        if (data := panel[country, sex]).years[0] + FEWEST_YEARS - 1 <= origin < data.years[-1]
    ]
    cases = [case for case in cases if np.isfinite(case.outcome).any()]
    before = evaluate(cases, structure)
    found = descend(
        stage, [case for case in cases if case.name[0] in teachers], start, out / f"{stage.name}.json"
    )
    found = rebuild(
        found, {name: float(f"{value:.4g}") for name, value in flatten(found) if learned_in(stage, name)}
    )
    scores = {"before": before, "after": evaluate(cases, stage.structure(found))}
    write(out / f"{stage.name}.csv", pd.concat(scores, names=["when"]).to_csv())
    return found


def recency(panel: dict[tuple[str, str], MortalityData]) -> pd.DataFrame:
    """How well a mean of past improvements foretold the populations' mean improvement, by its half-life.

    The figures are root mean square errors, in percent a year, over the origins from 1968 and bands of ages.
    """
    bands = ((0, 0), (1, 14), (15, 29), (30, 49), (50, 59), (60, 69), (70, 79), (80, 90))
    falls, weights = [], []
    for (country, _), data in panel.items():
        rates = (data.deaths / data.exposure).to_pandas().loc[:, : LAST_YEARS[0]]
        by_band = pd.DataFrame({first: rates.loc[first:last].mean() for first, last in bands})
        falls.append(-100 * np.log(by_band + 1e-7).diff().dropna())
        weights.append(pd.Series(SOVIET_WEIGHT if country in SOVIET else 1.0, falls[-1].index))
    weight = pd.concat(weights)
    mean = pd.concat(falls).mul(weight, axis=0).groupby(level=0).sum()
    mean = mean.div(weight.groupby(level=0).sum(), axis=0)
    rows = {}
    for horizon, half_life in product((10, 20), (5, 10, 20, np.inf)):
        past = mean.ewm(halflife=min(half_life, 1e6)).mean()
        squares = (past - mean.rolling(horizon).mean().shift(-horizon)).loc[1968:].dropna() ** 2
        rows[horizon, half_life] = squares.mean().groupby(lambda age: "0-49" if age < 50 else "50-90").mean()
    return pd.DataFrame(rows).T.rename_axis(["horizon", "half-life"]) ** 0.5


def as_file(constants: Constants) -> str:
    """The learned constants as JSON, one to a line."""
    items = json.loads(constants.to_json()).items()
    lines = [f'  "{name}": {json.dumps(value)}' for name, value in items if name not in (*CHOSEN, *LATER)]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def write(path: Path, text: str) -> None:
    """Write a file whole or not at all, so that an interrupted run can go on."""
    with atomic_path(path) as temporary:
        temporary.write_text(text)


def main() -> None:
    """Learn the constants stage by stage, and print them with the scores before and after."""
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--hold-out", action="store_true", help="learn ages 50-90 on every second country only"
    )
    parser.add_argument("--through", type=int, choices=LAST_YEARS, default=1998, help="the last year to use")
    parser.add_argument("--recency", action="store_true", help="only test how much recent years should count")
    options = parser.parse_args()
    out = (
        harness.OUTPUT / "smooth_apc_priors" / str(options.through) / ("hold-out" if options.hold_out else "")
    )
    out.mkdir(parents=True, exist_ok=True)
    panel = {
        key: data for key, data in harness.many_populations(options.hmd).items() if key[0] != TEST_COUNTRY
    }
    if options.recency:
        harness.show("Error of the mean improvement", recency(panel), 2)
        return
    teachers = sorted({country for country, _ in panel})[:: 2 if options.hold_out else 1]

    constants = replace(LEARNED, last_year=options.through)
    for stage in [ADULTS] if options.hold_out else [ADULTS, ALL_AGES, INFANTS]:
        result = out / f"{stage.name}-constants.json"
        if not result.exists():
            write(result, learn(stage, panel, teachers, constants, out).to_json())
        constants = Constants.from_json(result.read_text())
        scores = pd.read_csv(out / f"{stage.name}.csv")
        groups = [
            scores["country"].isin(teachers).rename("learned_from"),
            scores["country"].isin(SOVIET).rename("soviet"),
            "when",
        ]
        print(
            stage.name,
            scores.drop(columns="origin").groupby(groups).mean(numeric_only=True).round(3).to_string(),
            sep="\n",
        )
    write(out / f"{options.through}.json", as_file(constants))
    print(f"The constants are in {out / f'{options.through}.json'}")


if __name__ == "__main__":
    with serial_blas:
        main()
