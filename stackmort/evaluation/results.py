"""A backtest's tables, and each model's skill against a baseline."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stackmort.core.model import MortalityModel
from stackmort.core.plan import Failure
from stackmort.errors import require_choice
from stackmort.evaluation.cases import Case
from stackmort.evaluation.quantities import COLUMNS
from stackmort.evaluation.scores import SCORES
from stackmort.evaluation.tasks import Result

CASE = ["population", "sex", "origin"]
#: A case, a model's name, and how it did there.
Finding = tuple[Case, str, Result | Failure]
_BOTH = "both"
_FEWEST_POPULATIONS = 5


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
    """

    scores: pd.DataFrame
    weights: pd.DataFrame
    models: Mapping[str, MortalityModel]
    settings: Mapping[str, Any]
    quantities: pd.DataFrame = field(default_factory=lambda: _quantity_table([]))

    @property
    def problems(self) -> pd.DataFrame:
        """One row for each forecast whose status is not ``ok``, with the reason."""
        rows = self.scores.loc[self.scores["status"] != "ok", [*CASE, "model", "status", "notes"]]
        return rows.drop_duplicates().reset_index(drop=True)

    def mean_scores(self, by: Iterable[str] = (*CASE, "model")) -> pd.DataFrame:
        """Each score's mean over the cells, for each value of the columns `by`; by default case and model."""
        return _mean(self._scored(), [by] if isinstance(by, str) else list(by))

    def summary(self, baseline: str | None = None, *, resample: str | None = None) -> pd.DataFrame:
        """A row for each model: its mean scores, and its skill on the cases it shares with the baseline.

        ``crps_ratio`` is the geometric mean over cases of the CRPS over the baseline's, so lower is better.
        ``log_score_gain`` is the mean gain a cell, so higher is better. Each has a 95% interval, from
        ``_low`` to ``_high``. ``wins`` counts the cases with the lower CRPS.

        Parameters
        ----------
        baseline
            A model's name; by default the first.
        resample
            The interval is a jackknife that leaves out one ``"population"`` at a time, both sexes together,
            or one run of calendar years (``"year"``). By default populations, if there are at least five. An
            interval over years speaks of these populations alone.
        """
        baseline = next(iter(self.models)) if baseline is None else baseline
        require_choice("baseline", baseline, self.models)
        scored = self._scored()
        if resample is None:
            resample = "population" if scored["population"].nunique() >= _FEWEST_POPULATIONS else "year"
        require_choice("resample", resample, ("population", "year"))

        base = scored[scored["model"] == baseline]
        skill = {
            name: _skill(
                scored[scored["model"] == name].merge(base, on=[*CASE, "year"], suffixes=("", "_base")),
                resample,
            )
            for name in self.models
        }
        table = pd.DataFrame.from_dict(skill, orient="index").rename_axis("model")
        table = table.join(self.mean_scores().groupby("model").mean())
        for status in ("incomplete", "unconverged", "failed"):
            counts = self.problems.loc[self.problems["status"] == status, "model"].value_counts()
            table[status] = counts.reindex(table.index, fill_value=0)
        table.attrs = {"baseline": baseline, "resample": resample}
        return table

    def __repr__(self) -> str:
        summary = self.summary()
        shown = summary[
            ["cases", "crps_ratio", "crps_ratio_low", "crps_ratio_high", "wins", "cover95", "failed"]
        ]
        title = f"Backtest of {len(self.models)} models against {summary.attrs['baseline']}"
        return f"{title}\n{shown.to_string(float_format='{:.3f}'.format)}"

    def _scored(self) -> pd.DataFrame:
        return self.scores[self.scores["status"] != "failed"]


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
    scores, weights, values, ages = [], [], [], set()
    for case, name, result in results:
        labels = (case.population, case.sex, case.origin, name)
        if isinstance(result, Failure):
            scores.append((*labels, None, None, 0, *[np.nan] * len(SCORES), "failed", result.reason))
            continue
        rows = zip(*(result["scores"][column] for column in columns[4:-2]), strict=True)
        scores += [(*labels, *row, result["status"], result["notes"]) for row in rows]
        weights += [(*labels, *weight) for weight in result["weights"].items()]
        values += _quantity_rows(labels, result)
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
    )


def _quantity_rows(labels: tuple[object, ...], result: Result) -> list[tuple[object, ...]]:
    return [(*labels, *(row[column] for column in COLUMNS)) for row in result["quantities"]]


def _quantity_table(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    whole = dict.fromkeys(("origin", "horizon", "year", "age"), "int64") | {"until": "Int64"}
    real = dict.fromkeys(COLUMNS[COLUMNS.index("observed") :], "float64")
    return pd.DataFrame(rows, columns=[*CASE, "model", *COLUMNS]).astype(whole | real)


def _mean(rows: pd.DataFrame, by: list[str], columns: Iterable[str] = SCORES) -> pd.DataFrame:
    for column in by:
        require_choice("by", column, [*CASE, "model", "horizon", "year"])
    groups = [rows[column] for column in by]
    totals = rows[list(columns)].mul(rows["cells"], axis=0).groupby(groups, sort=False).sum()
    return totals.div(rows["cells"].groupby(groups, sort=False).sum(), axis=0)


def _runs_of_years(rows: pd.DataFrame) -> pd.Series:
    """A forecast's errors last, so years count in runs as long as the horizon, and in three at least."""
    position = rows["year"] - rows["year"].min()
    span = position.max() + 1
    return position * max(3, span // rows["horizon"].max()) // span


def _skill(paired: pd.DataFrame, unit: str) -> dict[str, float]:
    def by_case(rows: pd.DataFrame) -> pd.DataFrame:
        means = _mean(rows, CASE, ("crps", "crps_base", "log_score", "log_score_base"))
        gains = {
            "crps_ratio": np.log(means["crps"] / means["crps_base"]),
            "log_score_gain": means["log_score"] - means["log_score_base"],
        }
        return pd.DataFrame(gains)

    cases = by_case(paired)
    labels = _runs_of_years(paired) if unit == "year" and len(paired) else paired[unit]
    estimate, units = cases.mean(), labels.unique()
    margin = estimate * np.nan
    if (count := len(units)) > 1:
        without = pd.DataFrame([by_case(paired[labels != label]).mean() for label in units])
        margin = stdtrit(count - 1, 0.975) * without.std(ddof=0) * np.sqrt(count - 1)
    skill: dict[str, float] = {"cases": len(cases), "wins": int((cases["crps_ratio"] < 0).sum())}
    for name, scale in (("crps_ratio", np.exp), ("log_score_gain", float)):
        for suffix, sign in (("", 0), ("_low", -1), ("_high", 1)):
            skill[name + suffix] = scale(estimate[name] + (sign * margin[name] if sign else 0))
    return skill
