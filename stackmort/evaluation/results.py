"""A backtest's tables, and each model's skill against a baseline."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stackmort.arrays import Array
from stackmort.core.model import MortalityModel
from stackmort.errors import InputError, StackmortWarning, require_choice, require_number
from stackmort.evaluation import typeset
from stackmort.evaluation.scores import SCORES
from stackmort.evaluation.significance import TOO_FEW, Verdict, confidence_p_values, diebold_mariano

CASE = ["population", "sex", "origin"]
_FEWEST_POPULATIONS = 5
_SKILL = (
    "cases wins crps_ratio crps_ratio_low crps_ratio_high "
    "log_score_gain log_score_gain_low log_score_gain_high"
)
#: The columns of each table, after those of the case and the model.
_COLUMNS = {
    "scores": f"horizon year cells {' '.join(SCORES)} status notes",
    "weights": "member weight",
    "quantities": "horizon year quantity age until observed median q025 q975 z crps cover80 cover95",
    "age_scores": f"age cells {' '.join(SCORES)}",
    "pit": "low high cells",
}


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
    quantities: pd.DataFrame = field(default_factory=pd.DataFrame)
    age_scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    pit: pd.DataFrame = field(default_factory=pd.DataFrame)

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

    def summary(self, baseline: str | None = None, *, by: str | None = None) -> pd.DataFrame:
        """A row for each model: its mean scores, and its skill on the cases it shares with the baseline.

        ``crps_ratio`` is the geometric mean over cases of the CRPS over the baseline's, so lower is better.
        ``log_score_gain`` is the mean gain a cell, so higher is better. Each has a 95% interval, from
        ``_low`` to ``_high``. ``wins`` counts the cases with the lower CRPS. The interval is a jackknife that
        leaves out one population at a time, both sexes together. With fewer than five populations it leaves
        out runs of calendar years, and then speaks of these populations alone.

        ``p_value`` is that of a two-sided Diebold-Mariano test that the true ratio is 1. It allows for errors
        that last within a population and for errors that a year's populations share. The intervals allow for
        one kind only, so go by the p-value where the two disagree. With too few cases it is NaN, with a
        warning. ``attrs["notes"]`` says how far the p-values reach.

        Parameters
        ----------
        baseline
            A model's name; by default the first.
        by
            ``"horizon"`` gives a row for each model and number of years ahead.
        """
        return _with_warning(summarise(self, baseline, by))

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
        shown = summary.filter(regex="^(cases|wins|crps_ratio.*|cover95|failed|p_value)$")
        title = f"Backtest of {len(self.models)} models against {summary.attrs['baseline']}"
        return "\n".join([title, shown.to_string(float_format="{:.3f}".format), *summary.attrs["notes"]])


def summarise(result: Backtest, baseline: str | None = None, by: str | None = None) -> pd.DataFrame:
    """`Backtest.summary` without its warning, for callers that show the table's notes."""
    baseline = next(iter(result.models)) if baseline is None else baseline
    require_choice("baseline", baseline, result.models)
    if by is not None:
        require_choice("by", by, ("horizon",))
    scored = _scored(result)
    populations = scored["population"].nunique()
    resample = "population" if populations >= _FEWEST_POPULATIONS else "year"
    keys, rows, verdicts = ["model", by] if by else ["model"], [], []
    for name in result.models:
        paired = _paired(scored, name, baseline)
        for value, part in paired.groupby(by) if by else [(None, paired)]:
            verdicts.append(Verdict(0, np.nan) if name == baseline else diebold_mariano(part))
            rows.append([name, value][: len(keys)] + _skill(part, resample))
    table = pd.DataFrame(rows, columns=keys + _SKILL.split()).set_index(keys)
    table = table.join(result.mean_scores([*CASE, *keys]).groupby(keys).mean())
    problems = result.problems.value_counts(["model", "status"])
    for status in ("incomplete", "unconverged", "failed"):
        table[status] = [problems.get((name, status), 0) for name, *_ in rows]
    table["p_value"] = [verdict.p_value for verdict in verdicts]
    extent = (
        f"for {populations} population{'s' * (populations != 1)}, up to {scored['horizon'].max()} years "
        f"after {', '.join(map(str, np.unique(scored['origin'])))}"
    )
    table.attrs = {"baseline": baseline, "resample": resample, "extent": extent, "notes": _caveats(verdicts)}
    return table


def best_models(result: Backtest, level: float = 0.9) -> pd.DataFrame:
    """`Backtest.confidence_set` without its warning."""
    require_number("level", level, positive=True)
    if level >= 1:
        raise InputError(f"level must be a probability such as 0.9, but it is {level!r}.")
    scored = _scored(result)
    names = pd.Index(list(result.models), name="model")
    has_forecast = names.isin(scored["model"])
    verdicts = {
        pair: diebold_mariano(_paired(scored, *pair)) for pair in combinations(names[has_forecast], 2)
    }
    p_values = confidence_p_values(verdicts) if verdicts else dict.fromkeys(names[has_forecast], 1.0)
    table = pd.Series(p_values, dtype=float).reindex(names).to_frame("p_value")
    table["included"] = has_forecast & ~(table["p_value"] < 1 - level)
    table.attrs = {"level": level, "notes": _caveats(verdicts.values())}
    return table


def case_ratios(result: Backtest, baseline: str, *by: str) -> pd.DataFrame:
    """Each model's CRPS over the baseline's for each value of the columns `by`, as a geometric mean."""
    crps = result.mean_scores(dict.fromkeys([*CASE, *by, "model"]))["crps"].unstack("model")
    logs = crps.reindex(columns=list(result.models)).div(crps[baseline], axis=0).map(np.log)
    return logs.groupby(list(by)).mean().map(np.exp)


def calibration(result: Backtest) -> dict[str, pd.DataFrame]:
    """For each quantity, each model's mean scores at the longest horizon that each case has.

    ``rms_z`` is 1 where the intervals are as wide as the errors, and more where they are too narrow. The
    total of the sexes is the quantity ``total_deaths``.
    """
    rows = result.quantities.sort_values("horizon").drop_duplicates([*CASE, "model", "quantity"], keep="last")
    is_total = (rows["sex"] == "both") & (rows["quantity"] == "deaths")
    return {
        str(name): part.groupby("model", sort=False).agg(
            cases=("horizon", "size"),
            cover95=("cover95", "mean"),
            rms_z=("z", lambda z: np.square(z).mean() ** 0.5),
            crps=("crps", "mean"),
        )
        for name, part in rows.sort_index().groupby(
            rows["quantity"].mask(is_total, "total_deaths"), sort=False
        )
    }


def failed(reason: str) -> pd.DataFrame:
    """The row of `Backtest.scores` for a forecast that could not be made."""
    return pd.DataFrame({"cells": [0], "status": "failed", "notes": reason})


def gather(
    findings: Iterable[tuple[tuple[str, str, int, str], Mapping[str, pd.DataFrame]]],
    models: Mapping[str, MortalityModel],
    settings: Mapping[str, Any],
) -> Backtest:
    """Join the rows that each (population, sex, origin, model) has for some of a backtest's tables."""
    findings, labels, tables = list(findings), [*CASE, "model"], {}
    for name, columns in _COLUMNS.items():
        parts = {key: found[name] for key, found in findings if len(found.get(name, ()))}
        table = pd.concat(parts, names=labels).reset_index() if parts else pd.DataFrame()
        tables[name] = table.reindex(columns=labels + columns.split())
    tables["scores"] = tables["scores"].astype({"horizon": "Int64", "year": "Int64"})
    tables["quantities"] = tables["quantities"].astype({"until": "Int64"})
    return Backtest(models=models, settings=settings, **tables)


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


def _skill(paired: pd.DataFrame, unit: str) -> list[Any]:
    """The columns `_SKILL`, with intervals that leave out one population or one run of years at a time."""
    if paired.empty:
        return [0, 0] + 6 * [np.nan]
    case = paired.groupby(CASE).ngroup()
    label, units = pd.factorize(_runs_of_years(paired) if unit == "year" else paired[unit])
    terms = paired[["crps", "crps_base", "log_score", "log_score_base"]].assign(one=1.0)
    totals, count = np.zeros((len(units), case.max() + 1, 5)), len(units)
    np.add.at(totals, (label, case), terms.mul(paired["cells"], axis=0).fillna(0).to_numpy(float))
    gains, margin = _gains(whole := totals.sum(axis=0)), np.nan
    if count > 1:
        without = [_gains(whole - part).mean(axis=0) for part in totals]
        margin = stdtrit(count - 1, 0.975) * np.std(without, axis=0) * np.sqrt(count - 1)
    estimate = gains.mean(axis=0)
    ratio, gain = np.transpose([estimate, estimate - margin, estimate + margin])
    return [len(gains), (gains[:, 0] < 0).sum(), *np.exp(ratio), *gain]


def _gains(by_case: Array) -> Array:
    """The log CRPS ratio and the log score's gain as (case, 2), from each case's sums of `_skill`'s terms."""
    crps, crps_base, log_score, log_score_base, cells = by_case[by_case[:, -1] > 0].T
    return np.column_stack([np.log(crps / crps_base), (log_score - log_score_base) / cells])
