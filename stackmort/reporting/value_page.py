"""The report of a valuation. It holds totals only, never a member's row."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import options_of
from stackmort.data.fingerprint import fingerprint
from stackmort.reading.readers.options import WARNING, split_notes
from stackmort.reporting import remarks
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.members import anchor_of
from stackmort.reporting.page import house_style, number, panel, picture, render
from stackmort.reporting.palette import FORECAST, INK, MUTED, looks
from stackmort.reporting.plots.canvas import legend, prepare, whole_numbers
from stackmort.reporting.provenance import fit_facts
from stackmort.valuation import member_groups
from stackmort.valuation.appraisal import Appraisal
from stackmort.valuation.futures import Futures
from stackmort.valuation.projection import Projection, projection_of
from stackmort.version import __version__

Money = Callable[[float], str]
Facts = Sequence[tuple[str, str]]

_SEXES = {"male": "Men", "female": "Women", "total": "Both sexes", "": "All lives"}
_STATUSES = {"pensioner": "Pensioners", "deferred": "Deferred members", "spouse": "Spouses"}
_FREQUENCIES = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_RESULTS = {
    "best_estimate": "Best estimate",
    "one_year_995": "99.5% one-year value",
    "run_off_995": "99.5% run-off value",
    "run_off_995_without_luck": "The same without luck",
    "solvency_ii_stress": "Solvency II stress",
    "prescribed": "On the prescribed basis",
    "without_base_table": "On the forecast, with no base table",
}
_SHOWN_YEARS = (0, 1, 2, 4, 9, 19, 29, 39, 49)
_PALE = "#d3e2ed"


class Result(NamedTuple):
    """One of the main results, with its Monte Carlo error or NaN."""

    label: str
    value: float
    error: float


def value_page(appraisal: Appraisal, title: str = "a book of pensions", inputs: Facts = ()) -> str:
    """The page as HTML. `title` names the book, and `inputs` has the command and the files that it read."""
    book, futures, payments = (
        appraisal.valuation.book,
        appraisal.valuation.futures,
        appraisal.valuation.payments,
    )
    flows, models, sources = appraisal.cash_flows, appraisal.by_model, futures.sources
    outcomes = appraisal.values.get("value_with_luck", appraisal.values["value"]).to_numpy()
    receipt, notes = split_notes([*book.notes, *member_groups.notes(book, futures)])
    split = appraisal.split[::-1].rename(index=_SEXES, columns=_STATUSES).T
    with house_style():
        pictures = {
            "outcomes": picture(_draw_outcomes(appraisal, outcomes)) if outcomes.size > 1 else None,
            "flows": picture(_draw_cash_flows(flows)),
        }
    return render(
        "value.html",
        title=title,
        appraisal=appraisal,
        book=book,
        money=money_format(appraisal.best_estimate, is_exact=outcomes.size == 1),
        summary=appraisal.summary.to_dict(),
        results=main_results(appraisal),
        outcomes=outcomes,
        spread=np.quantile(outcomes, [0.025, 0.975]),
        split=split.assign(All=split.sum(axis=1)) if len(book.sexes) > 1 else split,
        risks=appraisal.risks.to_dict("index"),
        models=models.to_dict("records"),
        weights={name: _SEXES.get(name[7:]) for name in models if name.startswith("weight")},
        anchor=next((anchor_of(one.fit) for one in sources.values()), None),
        colours={name: look.colour for name, look in looks(models["model"]).items()},
        flows=flows.iloc[[row for row in _SHOWN_YEARS if row < len(flows)]].to_dict("records"),
        counts={_SEXES[sex]: int((book.sex[: book.size] == sex).sum()) for sex in book.sexes},
        interest=describe_interest(appraisal),
        paid=f"{_FREQUENCIES[payments.frequency]} in {'advance' if payments.in_advance else 'arrears'}",
        bases=_describe_bases(futures),
        prescribed=appraisal.prescribed and _describe_bases(appraisal.prescribed),
        closures=dict.fromkeys(futures.schedule(sex).closure() for sex in book.sexes),
        assumed={_SEXES[sex]: Assumptions.of(one) for (_, sex), one in sources.items()},
        remarks=remarks_on(appraisal),
        receipt=receipt,
        notes=dict.fromkeys([*notes, *_table_notes(futures), *_table_notes(appraisal.prescribed)]),
        trail=audit_trail(appraisal, inputs),
        pictures=pictures,
    )


def main_results(appraisal: Appraisal) -> list[Result]:
    """The values that were measured, the best estimate first."""
    summary = appraisal.summary.dropna()
    if "value_with_luck" not in appraisal.values:
        summary = summary.drop("run_off_995_without_luck", errors="ignore")
    labels = _RESULTS if len(appraisal.values) > 1 else _RESULTS | {"best_estimate": "Value on this basis"}
    return [
        Result(label, summary[name], summary.get(f"mc_error_{name}", np.nan))
        for name, label in labels.items()
        if name in summary
    ]


def remarks_on(appraisal: Appraisal) -> tuple[list[str], list[str], list[str]]:
    """Why a fit has not converged, what else a reader must know, and what is implausible in the forecast."""
    notices = list(dict.fromkeys(appraisal.warnings))
    if not (sources := appraisal.valuation.futures.sources):
        return [], notices, []
    joint = PanelForecast(sources, PanelFit({key: one.fit for key, one in sources.items()}, {}))
    return (
        remarks.problems(joint),
        list(dict.fromkeys([*notices, *remarks.notices(joint)])),
        appraisal.implausible,
    )


def audit_trail(appraisal: Appraisal, inputs: Facts = ()) -> list[tuple[str, str]]:
    """What a reviewer needs to make the same figures again, as (item, value)."""
    valuation, book = appraisal.valuation, appraisal.valuation.book
    amounts = book.age, book.pension, book.deferral, book.increase, book.revaluation, book.spouse_pension
    digest = fingerprint(book.sex == "male", book.partner, *amounts)[:16]
    trail = [*inputs, ("Version", f"stackmort {__version__}"), ("Book as read", f"Fingerprint {digest}")]
    if sources := valuation.futures.sources:
        options = ", ".join(
            f"{name}={value!r}" for name, value in options_of(next(iter(sources.values()))).items()
        )
        trail += [("Seed", str(valuation.seed)), ("Futures", f"fit.forecast({options})")]
    for (_, sex), forecast in sources.items():
        facts = [
            ("Model", forecast.fit.model.name),
            ("Seed", str(forecast.fit.seed)),
            *fit_facts(forecast.fit),
        ]
        trail.append((f"Fit for {_SEXES[sex].lower()}", "; ".join(f"{name}: {text}" for name, text in facts)))
    return trail


def _projections(futures: Futures | None) -> dict[str, Projection]:
    forecasts = futures.forecasts if futures else {}
    return {sex: fit for sex, forecast in forecasts.items() if (fit := projection_of(forecast))}


def _describe_bases(futures: Futures) -> list[str]:
    """A sentence on the base table of each sex that has one."""
    sentences = []
    for sex, fit in _projections(futures).items():
        early = f" ({fit.early.fit.data.name} before retirement)" if fit.early else ""
        moved_by = (
            "the forecast" if isinstance(fit.improvements, Forecast) else fit.improvements.attrs.get("title")
        )
        sentences.append(
            f"{_SEXES[sex]}: {fit.data.name}{early} in {fit.base_year}, improved by {moved_by or 'a scale'}."
        )
    return sentences


def _table_notes(futures: Futures | None) -> list[str]:
    """What was assumed in reading the base tables and the scales."""
    fits = _projections(futures).values()
    read = [one for fit in fits for one in (fit.table, fit.improvements, fit.early and fit.early.fit.table)]
    lines = [line for one in read for line in getattr(one, "attrs", {}).get("notes", "").splitlines()]
    return [note for note in split_notes(lines)[1] if not note.startswith(WARNING)]


def money_format(total: float, *, is_exact: bool) -> Money:
    """Sums to about four figures of the total, since draws do not fix more; or exact ones to the unit."""
    digits = 3 - int(np.log10(max(total, 1)))
    return partial(_rounded, digits=max(digits, 0) if is_exact else digits)


def describe_interest(appraisal: Appraisal) -> str:
    terms, rates = (curve := appraisal.valuation.payments.curve).terms, 100 * curve.rates
    if np.ptp(rates) == 0:
        return f"{rates[0]:g}% a year"
    shown = np.unique(np.searchsorted(terms, [0, 10, 30, terms[-1]]).clip(max=terms.size - 1))
    return "a curve: " + ", ".join(f"{rates[row]:.3g}% at term {terms[row]:g}" for row in shown)


def _rounded(amount: float, sign: str = "-", *, digits: int) -> str:
    """Small parts of a large total keep three figures of their own."""
    if np.isfinite(amount) and amount:
        digits = max(digits, min(2 - int(np.log10(abs(amount))), 0))
    return number(round(amount, digits), max(digits, 0), sign)


def _scaled(largest: float) -> tuple[FuncFormatter, str]:
    """Ticks in thousands, millions or billions, and the name of that unit."""
    power = int(np.clip(np.log10(max(largest, 1)) // 3, 0, 3))
    unit = ("", ", thousands", ", millions", ", billions")[power]
    return FuncFormatter(lambda value, _: f"{value / 1000**power:,.6g}"), unit


def _draw_outcomes(appraisal: Appraisal, outcomes: Array) -> Axes:
    ticks, unit = _scaled(appraisal.best_estimate)
    ax = prepare(panel(2.9), "The value in each future", f"Present value{unit}", grid=None)
    low, high = np.quantile(outcomes, [0.001, 0.999])
    bins = np.linspace(low - 1e-4 * high, 1.0001 * high, 45)
    ax.hist(outcomes.clip(low, high), bins.tolist(), color="#9dbdd4")
    key = {
        "Best estimate": ax.axvline(appraisal.best_estimate, color=FORECAST, linewidth=1.5),
        "99.5% one-year": ax.axvline(
            appraisal.summary["one_year_995"], color=INK, linewidth=1.1, linestyle="-."
        ),
        "99.5% run-off": ax.axvline(
            appraisal.summary["run_off_995"], color=INK, linewidth=1.1, linestyle="--"
        ),
        "Solvency II stress": ax.axvline(
            appraisal.summary["solvency_ii_stress"], color="#a3241c", linewidth=1.3, linestyle=":"
        ),
    }
    ax.set_yticks([])
    ax.xaxis.set(major_formatter=ticks, major_locator=MaxNLocator(6))
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def _draw_cash_flows(flows: pd.DataFrame) -> Axes:
    flows = flows.iloc[: int(np.flatnonzero(flows["expected"] >= flows["expected"].max() / 500)[-1]) + 2]
    ticks, unit = _scaled(flows["q975"].max())
    ax = prepare(panel(), "Expected payments", y=f"Paid in the year{unit}")
    key: dict[str, Artist] = {
        "All": ax.plot(flows["year"], flows["expected"], color=FORECAST, linewidth=1.5)[0]
    }
    if (flows["q025"] < flows["q975"]).any():
        key["95%"] = ax.fill_between(flows["year"], flows["q025"], flows["q975"], color=_PALE, linewidth=0)
    if flows["to_spouses"].any():
        key["To spouses"] = ax.plot(flows["year"], flows["to_spouses"], color=MUTED, linestyle="--")[0]
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(ticks)
    whole_numbers(ax.xaxis)
    legend(ax, list(key.values()), list(key), below=True)
    return ax
