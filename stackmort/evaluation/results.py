"""A backtest's tables, and each model's skill against a baseline."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stackmort.arrays import Array
from stackmort.core.model import MortalityModel
from stackmort.core.plan import Failure
from stackmort.errors import InputError, StackmortWarning, require_choice, require_number
from stackmort.evaluation import typeset
from stackmort.evaluation.cases import Case
from stackmort.evaluation.quantities import COLUMNS
from stackmort.evaluation.scores import PIT_EDGES, SCORES
from stackmort.evaluation.significance import TOO_FEW, Verdict, confidence_p_values, diebold_mariano
from stackmort.evaluation.tasks import Result

CASE = ["population", "sex", "origin"]
#: A case, a model's name, and how it did there.
Finding = tuple[Case, str, Result | Failure]
_BOTH = "both"
_FEWEST_POPULATIONS = 5
_AGE_COLUMNS = ("age", "cells", *SCORES)
_SKILL = (
    *("cases", "wins", "crps_ratio", "crps_ratio_low", "crps_ratio_high"),
    *("log_score_gain", "log_score_gain_low", "log_score_gain_high"),
)
#: The level of the confidence set in reports and typeset tables.
LEVEL = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` found. A case is one population and sex at one origin.

    Attributes
    ----------
    scores
        A row for each case, model and horizon: ``population``, ``sex``, ``origin``, ``model``, ``horizon``,
        ``year``, ``cells``, the mean over ages of each of `score`'s figures, ``status`` and ``notes``. The
        status is ``ok``, ``incomplete`` (an ensemble lost a member), ``unconverged`` or ``failed``. A failed
        forecast is one row, with its reason in ``notes``.
    weights
        A row for each case, ensemble (``model``) and ``member``, with its ``weight``.
    models, settings
        What was run.
    quantities
        A row for each case, model, test ``year`` and ``quantity``, over the tested ages from ``age`` up to
        the birthday ``until``:

        - ``deaths``: all those from the origin to that year. With ``sex`` ``both``, the total of the sexes.
        - ``sex_gap``: men's deaths over women's, summed likewise.
        - ``life_expectancy``: the years lived between those ages, at that year's rates.
        - ``annuity``: 1 a year in advance at 2%, at that year's rates, from 65 if that age is tested.
        - ``cohort_annuity``: 1 at the end of each year so far, to those who were that age at the origin.

        It has the ``observed`` value; the ``median``, ``q025`` and ``q975`` of the prediction, Poisson noise
        included; ``z``, the error in standard deviations; ``crps``; and ``cover80`` and ``cover95``. The
        z and the CRPS of deaths and of the gap are those of the logarithm.
    age_scores
        A row for each case, model and ``age``, with its ``cells`` and each score's mean over the years.
    pit
        A histogram for each case and model: how many ``cells`` had a probability integral transform from
        ``low`` to ``high``. That is the chance that the forecast gave to fewer deaths than there were.
    """

    scores: pd.DataFrame
    weights: pd.DataFrame
    models: Mapping[str, MortalityModel]
    settings: Mapping[str, Any]
    quantities: pd.DataFrame = field(default_factory=lambda: _quantity_table([]))
    age_scores: pd.DataFrame = field(default_factory=lambda: _age_table([]))
    pit: pd.DataFrame = field(default_factory=lambda: _pit_table([]))

    @property
    def problems(self) -> pd.DataFrame:
        """One row for each forecast whose status is not ``ok``, with the reason."""
        rows = self.scores.loc[self.scores["status"] != "ok", [*CASE, "model", "status", "notes"]]
        return rows.drop_duplicates().reset_index(drop=True)

    def mean_scores(self, by: Iterable[str] = (*CASE, "model")) -> pd.DataFrame:
        """Each score's mean over the cells, for each value of the columns `by`; by default case and model.

        The others are ``"horizon"`` and ``"year"``, or else ``"age"``.
        """
        by = [by] if isinstance(by, str) else list(by)
        for column in by:
            require_choice("by", column, [*CASE, "model", "horizon", "year", "age"])
        if "age" in by and {"horizon", "year"} & set(by):
            raise InputError(
                "A backtest keeps its scores by age and by year, but not by both at once. Leave one out, or "
                "use score(forecast, data, by=['age', 'year']) on a single forecast."
            )
        rows = self.age_scores if "age" in by else _scored(self)
        groups = [rows[column] for column in by]
        totals = rows[list(SCORES)].mul(rows["cells"], axis=0).groupby(groups, sort=False).sum()
        return totals.div(rows["cells"].groupby(groups, sort=False).sum(), axis=0)

    def summary(
        self, baseline: str | None = None, *, resample: str | None = None, by: str | None = None
    ) -> pd.DataFrame:
        """A row for each model: its mean scores, and its skill on the cases it shares with the baseline.

        ``crps_ratio`` is the geometric mean over cases of the CRPS over the baseline's, so lower is better.
        ``log_score_gain`` is the mean gain a cell, so higher is better. Each has a 95% interval, from
        ``_low`` to ``_high``. ``wins`` counts the cases with the lower CRPS.

        ``p_value`` is that of a two-sided Diebold-Mariano test that the true ratio is 1. It allows for errors
        that last within a population and for errors that a year's populations share. The intervals allow for
        one kind only, so go by the p-value where the two disagree. With too few cases it is NaN, with a
        warning. ``attrs["notes"]`` says how far the p-values reach.

        Parameters
        ----------
        baseline
            A model's name; by default the first.
        resample
            The interval is a jackknife that leaves out one ``"population"`` at a time, both sexes together,
            or one run of calendar years (``"year"``). By default populations, if there are at least five. An
            interval over years speaks of these populations alone.
        by
            ``"horizon"`` gives a row for each model and number of years ahead.
        """
        return _with_warning(summarise(self, baseline, resample, by))

    def confidence_set(self, level: float = 0.9) -> pd.DataFrame:
        """The models that cannot be told from the best, by Hansen, Lunde and Nason's model confidence set.

        The models that are ``included`` hold the truly best one with a probability of at least `level`. A
        model is left out if its ``p_value`` is under ``1 - level``, or if it made no forecast. Each pair of
        models is tested as in `summary`, on the cases that both completed. With too few cases the p-values
        are NaN and no model is ruled out, with a warning.
        """
        return _with_warning(best_models(self, level))

    def to_latex(self, baseline: str | None = None) -> str:
        """The main columns of `summary` and the 90% `confidence_set`, as a LaTeX table, for booktabs."""
        return typeset.latex(summarise(self, baseline), best_models(self))

    def to_markdown(self, baseline: str | None = None) -> str:
        """The table of `to_latex`, in Markdown."""
        return typeset.markdown(summarise(self, baseline), best_models(self))

    def __repr__(self) -> str:
        summary = summarise(self)
        shown = summary[
            [
                "cases",
                "crps_ratio",
                "crps_ratio_low",
                "crps_ratio_high",
                "p_value",
                "wins",
                "cover95",
                "failed",
            ]
        ]
        title = f"Backtest of {len(self.models)} models against {summary.attrs['baseline']}"
        return "\n".join([title, shown.to_string(float_format="{:.3f}".format), *summary.attrs["notes"]])


def summarise(
    result: Backtest, baseline: str | None = None, resample: str | None = None, by: str | None = None
) -> pd.DataFrame:
    """`Backtest.summary` without its warning, for callers that show the table's notes."""
    baseline = next(iter(result.models)) if baseline is None else baseline
    require_choice("baseline", baseline, result.models)
    scored = _scored(result)
    if resample is None:
        resample = "population" if scored["population"].nunique() >= _FEWEST_POPULATIONS else "year"
    require_choice("resample", resample, ("population", "year"))
    if by is not None:
        require_choice("by", by, ("horizon",))

    keys, rows, verdicts = ["model", by] if by else ["model"], [], []
    for name in result.models:
        paired = _paired(scored, name, baseline)
        for value, part in paired.groupby(by) if by else [(None, paired)]:
            verdicts.append(Verdict(0, np.nan) if name == baseline else diebold_mariano(part))
            rows.append({"model": name, "horizon": value} | _skill(part, resample))
    table = pd.DataFrame(rows, columns=[*keys, *_SKILL]).set_index(keys)
    table = table.join(result.mean_scores([*CASE, *keys]).groupby(keys).mean())
    problems = result.problems
    for status in ("incomplete", "unconverged", "failed"):
        counts = problems.loc[problems["status"] == status, "model"].value_counts()
        table[status] = counts.reindex(table.index.get_level_values("model"), fill_value=0).to_numpy()
    table["p_value"] = [verdict.p_value for verdict in verdicts]
    table.attrs = {"baseline": baseline, "resample": resample, "notes": _caveats(verdicts)}
    return table


def best_models(result: Backtest, level: float = LEVEL) -> pd.DataFrame:
    """`Backtest.confidence_set` without its warning."""
    require_number("level", level, positive=True)
    if level >= 1:
        raise InputError(f"level must be a probability such as 0.9, but it is {level!r}.")
    scored, names = _scored(result), pd.Index(list(result.models), name="model")
    has_forecast = names.isin(scored["model"])
    verdicts = {
        pair: diebold_mariano(_paired(scored, *pair)) for pair in combinations(names[has_forecast], 2)
    }
    p_values = confidence_p_values(verdicts) if verdicts else dict.fromkeys(names[has_forecast], 1.0)
    table = pd.Series(p_values, dtype=float).reindex(names).to_frame("p_value")
    table["included"] = has_forecast & ~(table["p_value"] < 1 - level)
    table.attrs = {"level": level, "notes": _caveats(verdicts.values())}
    return table


def case_ratios(result: Backtest, baseline: str, by: Iterable[str] = ()) -> pd.DataFrame:
    """Each model's CRPS over the baseline's, with a row for each case and each value of the columns `by`."""
    crps = result.mean_scores([*CASE, *by, "model"])["crps"].unstack("model")
    crps = crps.reindex(columns=list(result.models))
    return crps.div(crps[baseline], axis=0)


def calibration(result: Backtest, horizon: int | None = None) -> pd.DataFrame:
    """By quantity and model, the mean scores at one horizon; by default at the longest that each case has.

    ``rms_z`` is 1 where the intervals are as wide as the errors, and more where they are too narrow. The
    total of the sexes is the quantity ``total_deaths``.
    """
    rows = result.quantities
    is_total = (rows["sex"] == _BOTH) & (rows["quantity"] == "deaths")
    rows = rows.assign(quantity=rows["quantity"].mask(is_total, "total_deaths"), square=rows["z"] ** 2)
    longest = rows.groupby([*CASE, "model", "quantity"])["horizon"].transform("max")
    chosen = rows[rows["horizon"] == (longest if horizon is None else horizon)]
    table = chosen.groupby(["quantity", "model"]).agg(
        cases=("horizon", "size"),
        cover80=("cover80", "mean"),
        cover95=("cover95", "mean"),
        rms_z=("square", "mean"),
        mean_z=("z", "mean"),
        crps=("crps", "mean"),
    )
    order = [(name, model) for name in chosen["quantity"].unique() for model in result.models]
    return table.assign(rms_z=np.sqrt(table["rms_z"])).loc[[row for row in order if row in table.index]]


def tabulate(
    results: Iterable[Finding],
    joint_results: Iterable[Finding],
    models: Mapping[str, MortalityModel],
    settings: Mapping[str, Any],
) -> Backtest:
    columns = [*CASE, "model", "horizon", "year", "cells", *SCORES, "status", "notes"]
    scores, weights, values, by_age, pits, ages = [], [], [], [], [], set()
    for case, name, result in results:
        labels = (case.population, case.sex, case.origin, name)
        if isinstance(result, Failure):
            scores.append((*labels, None, None, 0, *[np.nan] * len(SCORES), "failed", result.reason))
            continue
        rows = zip(*(result["scores"][column] for column in columns[4:-2]), strict=True)
        scores += [(*labels, *row, result["status"], result["notes"]) for row in rows]
        weights += [(*labels, *weight) for weight in result["weights"].items()]
        values += _quantity_rows(labels, result)
        rows = zip(*(result["age_scores"][column] for column in _AGE_COLUMNS), strict=True)
        by_age += [(*labels, *row) for row in rows]
        pits += [(*labels, *row) for row in zip(PIT_EDGES[:-1], PIT_EDGES[1:], result["pit"], strict=True)]
        ages.add(result["ages"])
    for case, name, result in joint_results:
        if not isinstance(result, Failure):
            values += _quantity_rows((case.population, _BOTH, case.origin, name), result)
    return Backtest(
        pd.DataFrame(scores, columns=columns).astype({"horizon": "Int64", "year": "Int64"}),
        pd.DataFrame(weights, columns=[*CASE, "model", "member", "weight"]),
        models,
        {**settings, "ages": sorted(ages) or settings["ages"]},
        _quantity_table(values),
        _age_table(by_age),
        _pit_table(pits),
    )


def _quantity_rows(labels: tuple[object, ...], result: Result) -> list[tuple[object, ...]]:
    return [(*labels, *(row[column] for column in COLUMNS)) for row in result["quantities"]]


def _quantity_table(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    whole = dict.fromkeys(("origin", "horizon", "year", "age"), "int64") | {"until": "Int64"}
    real = dict.fromkeys(COLUMNS[COLUMNS.index("observed") :], "float64")
    return pd.DataFrame(rows, columns=[*CASE, "model", *COLUMNS]).astype(whole | real)


def _age_table(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*CASE, "model", *_AGE_COLUMNS]).astype(dict.fromkeys(SCORES, float))


def _pit_table(rows: Sequence[tuple[object, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*CASE, "model", "low", "high", "cells"])


def _scored(result: Backtest) -> pd.DataFrame:
    return result.scores[result.scores["status"] != "failed"]


def _paired(scored: pd.DataFrame, name: str, baseline: str) -> pd.DataFrame:
    """A model's rows, with the baseline's for the same case and year in columns that end in ``_base``."""
    own, base = (scored[scored["model"] == each] for each in (name, baseline))
    return own.merge(base, on=[*CASE, "year"], suffixes=("", "_base"))


def _caveats(verdicts: Iterable[Verdict]) -> list[str]:
    return list(dict.fromkeys(verdict.caveat for verdict in verdicts if verdict.caveat))


def _with_warning(table: pd.DataFrame) -> pd.DataFrame:
    if TOO_FEW in table.attrs["notes"]:
        warnings.warn(TOO_FEW, StackmortWarning, stacklevel=3)
    return table


def _runs_of_years(rows: pd.DataFrame) -> pd.Series:
    """A forecast's errors last, so years count in runs as long as the horizon, and in three at least."""
    position = rows["year"] - rows["year"].min()
    span = position.max() + 1
    return position * max(3, span // rows["horizon"].max()) // span


def _skill(paired: pd.DataFrame, unit: str) -> dict[str, float]:
    gains: Array = np.empty((0, 2))
    estimate = margin = np.full(2, np.nan)
    if len(paired):
        case = paired.groupby(CASE).ngroup().to_numpy()
        label, units = pd.factorize(_runs_of_years(paired) if unit == "year" else paired[unit])
        terms = paired[["crps", "crps_base", "log_score", "log_score_base"]].assign(one=1.0)
        totals = np.zeros((len(units), case.max() + 1, 5))
        np.add.at(totals, (label, case), terms.mul(paired["cells"], axis=0).fillna(0).to_numpy(float))
        whole = totals.sum(axis=0)
        gains = _gains(whole)
        estimate = gains.mean(axis=0)
        if (count := len(units)) > 1:
            without = [_gains(whole - part).mean(axis=0) for part in totals]
            margin = stdtrit(count - 1, 0.975) * np.std(without, axis=0) * np.sqrt(count - 1)
    ratio, gain = np.transpose([estimate, estimate - margin, estimate + margin])
    return dict(zip(_SKILL, (len(gains), int((gains[:, 0] < 0).sum()), *np.exp(ratio), *gain), strict=True))


def _gains(by_case: Array) -> Array:
    """The log CRPS ratio and the log score's gain as (case, 2), from each case's sums of `_skill`'s terms."""
    crps, crps_base, log_score, log_score_base, cells = by_case[by_case[:, -1] > 0].T
    return np.column_stack([np.log(crps / crps_base), (log_score - log_score_base) / cells])
