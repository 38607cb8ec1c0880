"""How much of their futures the sexes and the countries share, by SmoothAPC at ages 50-90.

``learn``: the constants of ``stackmort/core/sharing.py``, from 38 countries' years up to 1998. Forecasts from
1968, 1978 and 1988 leave errors in the deaths of three bands of ages, up to 20 years ahead. The correlation
that a joint forecast gives two populations' errors is linear in the correlations of the kinds of chance, and
drawing with one kind shared at a time finds the slopes. The constants then maximise the likelihood of the
pairs of errors, each pair and summary taken alone.

``test``: the total and the gap of the sexes' deaths in the ten years after 1999 and 2006, and the total of
all countries. Never tune on it. Joint futures have tied sexes, and those drawn apart do not.

``check``: the same for the learning origins, on which the tie between the sexes was tried.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, many_populations, parser, show
from stackmort.arrays import Array
from stackmort.core.panel_fit import draw_jointly, with_tied_sexes
from stackmort.core.sharing import HIGHEST, SPANS, Likeness, Tie
from stackmort.data.panel import Key
from stackmort.evaluation.quantities import sex_table
from stackmort.runtime.files import atomic_path

LAST = 1998
LEARNING_ORIGINS = (1968, 1978, 1988)
TEST_ORIGINS = (1999, 2006)
BANDS = (slice(50, 59), slice(60, 74), slice(75, 90))
HORIZONS = (1, 2, 5, 10, 15, 20)
SEXES = ("male", "female")


def kept_fits(panel: sm.Panel, origin: int, horizon: int) -> sm.PanelFit:
    """The populations with 15 to 30 years up to the origin and `horizon` after. Each is kept."""
    fits = {}
    for key, data in panel.items():
        if data.years[0] <= origin - 14 and data.years[-1] >= origin + horizon:
            path = OUTPUT / "sharing" / f"{'-'.join(key)}-{origin}.nc"
            if not path.exists():
                sm.SmoothAPC().fit(data.sel(age=AGES, year=slice(origin - 29, origin)), seed=1).save(path)
            fits[key] = sm.load(path)
    return sm.PanelFit(fits, {})


def jointly(fit: sm.PanelFit, key: Key, horizon: int, draws: int = 1000) -> sm.Forecast:
    """One population of the joint forecast, so that the others need no memory."""
    return draw_jointly(fit, {key: horizon}, draws, 1)[key]


def apart(fit: sm.PanelFit, key: Key, horizon: int, draws: int = 1000) -> sm.Forecast:
    return fit[key].forecast(horizon, draws=draws, seed=list(fit).index(key))


def ways_to_draw(fit: sm.PanelFit) -> dict[str, Callable[[Key, int], sm.Forecast]]:
    return {"joint": partial(jointly, with_tied_sexes(fit)), "apart": partial(apart, fit)}


def sharing_only(fit: sm.PanelFit, kind: str | None) -> sm.PanelFit:
    """The same fits, with one kind of chance shared in full and the others not at all."""
    other = sm.PanelFit(fit, {})
    other.loadings = {name: np.ones((len(fit), 1)) if name == kind else np.eye(len(fit)) for name in SPANS}
    return other


def summaries(deaths: xr.DataArray) -> Array:
    """By (..., summary): log deaths by band and horizon, and the yearly changes in the log of all deaths."""
    ahead = [horizon - 1 for horizon in HORIZONS if horizon <= deaths.sizes["year"]]
    levels = np.stack([np.log(deaths.sel(age=band).sum("age").values[..., ahead]) for band in BANDS], axis=-1)
    changes = np.diff(np.log(deaths.sum("age").values[..., :10]))[..., ::2]
    return np.concatenate([changes, levels.reshape(*changes.shape[:-1], -1)], axis=-1)


def errors_and_slopes(fit: sm.PanelFit, panel: sm.Panel, origin: int) -> dict[str, Array]:
    """The z by (population, summary), and the correlations with nothing and with each kind shared."""
    path = OUTPUT / "sharing" / f"errors-{origin}.npz"
    if not path.exists():
        horizon, draws = min(HORIZONS[-1], LAST - origin), 500
        errors, correlations = [], []
        for kind in (None, *SPANS):
            shared, standard = sharing_only(fit, kind), []
            for row, key in enumerate(fit):
                test = panel[key].sel(age=AGES, year=slice(origin + 1, origin + horizon))
                rates = jointly(shared, key, horizon, draws).rates
                deaths = np.random.default_rng(row).poisson(rates.values * test.exposure.values)
                predicted = summaries(rates.copy(data=deaths))
                centre, spread = predicted.mean(axis=0), predicted.std(axis=0)
                standard.append((predicted - centre) / spread)
                errors.append((summaries(test.deaths) - centre) / spread)
            correlations.append(np.einsum("ids,jds->ijs", standard, standard) / draws)
        with atomic_path(path) as temporary:
            z = np.reshape(errors, (len(correlations), len(fit), -1)).mean(axis=0)
            np.savez(temporary, z=z, correlations=correlations)
    return dict(np.load(path))


@dataclass(frozen=True)
class Pairs:
    """A row for each pair of populations, origin and summary."""

    summary: Array
    z: Array
    #: The correlation that each kind brings when it is shared in full.
    slopes: dict[str, Array]
    past: dict[int, Likeness]

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Pairs":
        z = rows[["first", "second"]].to_numpy()
        # Only the correlation is being learned, so each summary's errors get a scale of one, and no outliers.
        for _ in range(5):
            scale = (
                pd.Series((z**2).mean(axis=1)).groupby(rows["summary"].to_numpy()).transform("mean") ** 0.5
            )
            z = np.clip(z / scale.to_numpy()[:, None], -3, 3)
        past = {
            span: Likeness(rows[f"evidence {span}"].to_numpy(), rows[f"weight {span}"].to_numpy())
            for span in sorted(set(SPANS.values()))
        }
        # Forecasts with nothing else shared still share their epidemics. The learning years had none, so
        # that part is taken out of the covariance and of the variance.
        slopes = {kind: ((rows[kind] - rows["base"]) / (1 - rows["base"])).to_numpy() for kind in SPANS}
        return cls(rows["summary"].to_numpy(), z, slopes, past)

    def correlation(self, tie: Tie) -> Array:
        added = sum(tie.given(kind, self.past[span]) * self.slopes[kind] for kind, span in SPANS.items())
        return np.clip(added, -HIGHEST, HIGHEST)

    def gain(self, tie: Tie) -> float:
        """The mean log likelihood of a pair of errors, less that of independent ones."""
        rho, (first, second) = self.correlation(tie), self.z.T
        distance = (rho**2 * (first**2 + second**2) - 2 * rho * first * second) / (1 - rho**2)
        return float(np.mean(-np.log1p(-(rho**2)) - distance) / 2)

    def best(self, *, with_history: bool) -> Tie:
        typical = {span: past.evidence.sum() / past.weight.sum() for span, past in self.past.items()}

        def tie(values: Array) -> Tie:
            prior_years = np.exp(values[len(SPANS) :]) if with_history else np.full(len(typical), np.inf)
            return Tie(
                dict(zip(SPANS, values, strict=False)), typical, dict(zip(typical, prior_years, strict=True))
            )

        def loss(values: Array) -> float:
            # The errors hardly tell some kinds apart, or a prior_years of 100 from one of 1,000. A weak pull
            # toward equal correlations, and toward a history of 30 years counting half, settles those.
            kinds, log_prior_years = values[: len(SPANS)], values[len(SPANS) :]
            pull = np.sum((kinds - kinds.mean()) ** 2) / 0.2**2 + np.sum((log_prior_years - np.log(30)) ** 2)
            return pull / 2 / 1000 - self.gain(tie(values))

        bounds = [(0, HIGHEST)] * len(SPANS) + [(0, 8)] * len(typical)
        return tie(minimize(loss, [0.5] * len(SPANS) + [4.0] * len(typical), bounds=bounds).x)


def pair_rows(panel: sm.Panel) -> Iterator[pd.DataFrame]:
    for origin in LEARNING_ORIGINS:
        fit = kept_fits(panel, origin, LAST - origin)
        measured, countries = errors_and_slopes(fit, panel, origin), [country for country, _ in fit]
        codes, count = pd.factorize(np.array(countries))[0], measured["z"].shape[1]
        first, second = np.repeat(list(combinations(range(len(fit)), 2)), count, axis=0).T
        summary = np.arange(len(first)) % count
        columns = dict(
            zip(("base", *SPANS), measured["correlations"][:, first, second, summary], strict=True)
        )
        for span in set(SPANS.values()):
            past = Likeness.of(list(fit.values()), span).by_country(countries)
            columns[f"evidence {span}"] = past.evidence[codes[first], codes[second]]
            columns[f"weight {span}"] = past.weight[codes[first], codes[second]]
        columns |= {"first": measured["z"][first, summary], "second": measured["z"][second, summary]}
        yield pd.DataFrame(columns | {"summary": summary, "sexes": codes[first] == codes[second]})


def learn(hmd: Path) -> None:
    rows = pd.concat(pair_rows(many_populations(hmd).sel(year=slice(None, LAST))), ignore_index=True)
    names = ["yearly change"] * 5 + [f"{horizon} ahead" for horizon in HORIZONS for _ in BANDS]
    # Up to five years ahead, the sexes' errors are more alike than even full sharing can make them, since the
    # error in the last year's level is never shared. Chasing that would tie their trends too tightly.
    reachable = ~np.isin(names, ["1 ahead", "2 ahead", "5 ahead"])[rows["summary"]]
    for name, related, used in (("SEXES", rows["sexes"], reachable), ("COUNTRIES", ~rows["sexes"], True)):
        pairs = Pairs.of(rows[related & used])
        tie, plain = pairs.best(with_history=True), pairs.best(with_history=False)
        print(f"{name} = Tie(")
        for field, digits in (("correlation", 2), ("typical", 2), ("prior_years", None)):
            print(f"    {field}={ ({k: round(float(v), digits) for k, v in getattr(tie, field).items()}) },")
        print(f")\nGain in log likelihood: {pairs.gain(tie):.4f}; without history, {pairs.gain(plain):.4f}")
        pairs = Pairs.of(rows[related])
        table = pd.DataFrame({"errors": pairs.z.prod(axis=1), "forecasts": pairs.correlation(tie)})
        show("Correlations", table.groupby(np.array(names)[pairs.summary], sort=False).mean().T, 2)


def score_sexes(hmd: Path, origins: tuple[int, ...]) -> None:
    panel, rows, crps, world = many_populations(hmd), [], {}, {}
    for origin in origins:
        fit = kept_fits(panel, origin, 10)
        tests = {key: panel[key].sel(age=AGES, year=slice(origin + 1, origin + 10)) for key in fit}
        for name, draw in ways_to_draw(fit).items():
            total = 0
            for country in dict.fromkeys(country for country, _ in fit):
                forecasts = {sex: draw((country, sex), 10) for sex in SEXES}
                data = {sex: tests[country, sex] for sex in SEXES}
                labels = {"draws": name, "origin": origin, "country": country}
                rows.append(sex_table(forecasts, data).query("horizon == 10").assign(**labels))
                for sex, forecast in forecasts.items():
                    total += (forecast.rates * data[sex].exposure).sum(("age", "year")).values
                    crps[name, sex, origin, country] = sm.score(forecast, data[sex])["crps"]
            observed = sum(float(data.deaths.sum()) for data in tests.values())
            world[origin, name] = {"sd": np.log(total).std(), "error": np.log(observed / np.median(total))}
    table = pd.concat(rows).assign(square=lambda rows: rows["z"] ** 2)
    for by in (["quantity", "draws", "origin"], ["quantity", "draws"]):
        figures = table.groupby(by).agg(
            cases=("z", "size"), rms_z=("square", "mean"), cover95=("cover95", "mean")
        )
        show("Ten years' deaths of both sexes", figures.assign(rms_z=figures["rms_z"] ** 0.5), 2)
    scores = pd.Series(crps).rename_axis(["draws", "sex", "origin", "country"])
    ratios = np.log(scores["joint"] / scores["apart"]).groupby("sex").agg(["mean", "min", "max"])
    show("CRPS of cells in the joint forecast, over that of each sex's own", np.exp(ratios), 4)
    show("The log of all countries' deaths", pd.DataFrame(world).T)


def main() -> None:
    check, test = (partial(score_sexes, origins=origins) for origins in (LEARNING_ORIGINS, TEST_ORIGINS))
    parts = {"learn": learn, "check": check, "test": test}
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=parts)
    args = arguments.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    parts[args.part](args.hmd)


if __name__ == "__main__":
    main()
