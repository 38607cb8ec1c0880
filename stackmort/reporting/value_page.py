"""The report of a valuation. It holds totals only, never a member's row."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from stackmort.actuarial.appraisal import RUN_OFF, Appraisal
from stackmort.reporting import remarks
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.members import ensemble_of
from stackmort.reporting.page import house_style, number, panel, picture, render
from stackmort.reporting.palette import FORECAST, INK, MUTED, legible, looks
from stackmort.reporting.plots.canvas import legend, plain, prepare, whole_numbers
from stackmort.reporting.provenance import fit_facts

Money = Callable[[float], str]

_SEXES = {"male": "Men", "female": "Women", "total": "Both sexes", "": "All lives"}
_FREQUENCIES = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_SHOWN_YEARS = (0, 1, 2, 4, 9, 19, 29, 39, 49)
#: With fewer draws, the run-off value rests on under five of them.
_ENOUGH_DRAWS = 1000
_PALE = "#d3e2ed"


def value_page(appraisal: Appraisal, title: str) -> str:
    """The page as HTML. `title` names the book."""
    book, basis, payments = appraisal.book, appraisal.basis, appraisal.payments
    money, flows, models = money_format(appraisal.best_estimate), appraisal.cash_flows(), appraisal.by_model()
    fits = {_SEXES[sex]: fit for sex, fit in basis.fits.items()}
    ensemble = ensemble_of(next(iter(fits.values())))
    with house_style():
        pictures = {
            "outcomes": picture(_draw_outcomes(appraisal)),
            "flows": picture(_draw_cash_flows(flows)),
            "models": picture(_draw_models(models, appraisal.best_estimate)) if len(models) else None,
        }
    return render(
        "value.html",
        title=title,
        appraisal=appraisal,
        book=book,
        money=money,
        summary=appraisal.summary(),
        spread=np.quantile(appraisal.outcomes, [0.025, 0.975]),
        risks=appraisal.risks().to_dict("index"),
        models=models.to_dict("records"),
        weights={name: _SEXES.get(name[7:]) for name in models if name.startswith("weight")},
        anchor=getattr(ensemble and ensemble.model, "anchor", None),
        colours={name: look.colour for name, look in looks(models["model"]).items()},
        flows=flows.iloc[[row for row in _SHOWN_YEARS if row < len(flows)]].to_dict("records"),
        all_flows=flows["expected"].sum(),
        counts={_SEXES[sex]: int((book.sex[: book.size] == sex).sum()) for sex in book.sexes},
        interest=describe_interest(appraisal),
        paid=f"{_FREQUENCIES[payments.frequency]} in {'advance' if payments.in_advance else 'arrears'}",
        tables={
            _SEXES[sex]: table.attrs["title"] for sex, table in basis.tables.items() if sex in basis.keys
        },
        assumed={_SEXES[sex]: Assumptions.of(part) for sex, part in basis.by_sex(appraisal.forecast).items()},
        facts={name: fit_facts(fit) for name, fit in fits.items()},
        problems=remarks.problems(appraisal.forecast),
        notices=notices(appraisal),
        pictures=pictures,
    )


def notices(appraisal: Appraisal) -> list[str]:
    """What a reader must know before using the value."""
    sentences = [*appraisal.doubts, *remarks.notices(appraisal.forecast)]
    if (draws := appraisal.draws.size) < _ENOUGH_DRAWS:
        sentences.append(f"With {draws:,} draws, the {RUN_OFF:.1%} value is rough. Use --draws 4000 or more.")
    return list(dict.fromkeys(sentences))


def money_format(total: float) -> Money:
    """Sums to about four figures of the total, since the draws do not fix more."""
    digits = 3 - int(np.log10(max(total, 1)))
    return partial(_rounded, digits=digits)


def describe_interest(appraisal: Appraisal) -> str:
    terms, rates = appraisal.payments.curve.terms, 100 * appraisal.payments.curve.rates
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


def _draw_outcomes(appraisal: Appraisal) -> Axes:
    ticks, unit = _scaled(appraisal.best_estimate)
    ax = prepare(panel(2.9), "The value in each future", f"Present value{unit}", grid=None)
    low, high = np.quantile(appraisal.outcomes, [0.001, 0.999])
    bins = np.linspace(low - 1e-4 * high, 1.0001 * high, 45)
    ax.hist(appraisal.outcomes.clip(low, high), bins.tolist(), color="#9dbdd4")
    key = {
        "Best estimate": ax.axvline(appraisal.best_estimate, color=FORECAST, linewidth=1.5),
        f"{RUN_OFF:.1%} run-off": ax.axvline(appraisal.run_off, color=INK, linewidth=1.1, linestyle="--"),
        "Solvency II stress": ax.axvline(appraisal.stressed, color="#a3241c", linewidth=1.3, linestyle=":"),
    }
    ax.set_yticks([])
    ax.xaxis.set(major_formatter=ticks, major_locator=MaxNLocator(6))
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def _draw_cash_flows(flows: pd.DataFrame) -> Axes:
    flows = flows.iloc[: int(np.flatnonzero(flows["expected"] >= flows["expected"].max() / 500)[-1]) + 2]
    ticks, unit = _scaled(flows["q975"].max())
    ax = prepare(panel(), "Expected payments", y=f"Paid in the year{unit}")
    key = {
        "All": ax.plot(flows["year"], flows["expected"], color=FORECAST, linewidth=1.5)[0],
        "95%": ax.fill_between(flows["year"], flows["q025"], flows["q975"], color=_PALE, linewidth=0),
    }
    if flows["to_spouses"].any():
        key["To spouses"] = ax.plot(flows["year"], flows["to_spouses"], color=MUTED, linestyle="--")[0]
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(ticks)
    whole_numbers(ax.xaxis)
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def _draw_models(models: pd.DataFrame, best_estimate: float) -> Axes:
    ticks, unit = _scaled(best_estimate)
    ax = prepare(
        panel(1.2 + 0.3 * len(models)), "The value under each model", f"Present value{unit}", grid="x"
    )
    ax.axvline(best_estimate, color=INK, linewidth=0.8)
    for row, (model, look) in enumerate(
        zip(models.itertuples(), looks(models["model"]).values(), strict=True)
    ):
        ax.plot([model.q025, model.q975], [row, row], color=legible(look.colour), linewidth=1.5)
        ax.plot(model.value, row, look.marker, color=legible(look.colour))
    ax.set_yticks(range(len(models)), map(plain, models["model"]))
    ax.set_ylim(len(models) - 0.5, -0.5)
    ax.xaxis.set(major_formatter=ticks, major_locator=MaxNLocator(5))
    return ax
