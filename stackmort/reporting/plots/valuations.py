"""The charts in the report of a valuation."""

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.reporting.chart import YEAR, Axis, Band, Bars, Chart, Line, Rule
from stackmort.reporting.palette import FORECAST, INK, MUTED

#: The lines on the histogram, with their labels, colours and dashes.
_RULES = {
    "best_estimate": ("Best estimate", FORECAST, "-"),
    "one_year_995": ("99.5% one-year", INK, "-."),
    "run_off_995": ("99.5% run-off", INK, "--"),
    "solvency_ii_stress": ("Solvency II stress", "#a3241c", ":"),
}


def outcomes_chart(summary: pd.Series, outcomes: Array) -> Chart:
    """A histogram of the value in each future, with the main figures of an appraisal's `summary`."""
    ends = np.quantile(outcomes, [0.001, 0.999]) * [0.9999, 1.0001]
    counts, edges = np.histogram(outcomes.clip(*ends), 44, tuple(ends))
    width = edges[1] - edges[0]
    marks = [
        Bars(edges[1:] - width / 2, counts, "#9dbdd4", thickness=width),
        *(
            Rule(summary[name], colour, label, 1.3, dashes, True)
            for name, (label, colour, dashes) in _RULES.items()
        ),
    ]
    return Chart(
        "The value in each future", Axis("Present value", _short), Axis("Futures", limits=(0, None)), marks
    )


def cash_flows_chart(flows: pd.DataFrame) -> Chart:
    """The expected payments by year, until little is left of them."""
    flows = flows.loc[: flows.query("expected >= expected.max() / 500").index[-1] + 1]
    years = flows["year"]
    marks = list[Line | Band]([Line(flows["year"], flows["expected"], FORECAST, "All")])
    if (flows["q025"] < flows["q975"]).any():
        marks.append(Band(years, flows["q025"], flows["q975"], FORECAST, "95%"))
    if flows["to_spouses"].any():
        marks.append(Line(years, flows["to_spouses"], MUTED, "To spouses", dashes="--"))
    return Chart("Expected payments", YEAR, Axis("Paid in the year", _short, (0, None)), marks)


def _short(amount: float) -> str:
    """A tick such as 250k, 3.1m or 2bn."""
    power = int(np.clip(np.log10(max(amount, 1)) // 3, 0, 3))
    return f"{amount / 1000**power:,.6g}{('', 'k', 'm', 'bn')[power]}"
