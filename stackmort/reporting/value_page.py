"""The report of a valuation. It holds totals only, never a member's row."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

from stackmort.core.saved import options_of
from stackmort.data.fingerprint import fingerprint
from stackmort.errors import InputError
from stackmort.life_tables.lives import data_of
from stackmort.life_tables.spreadsheets import write_csv
from stackmort.reading.opening import only_match
from stackmort.reading.options import WARNING, split_notes
from stackmort.reporting.assumptions import Assumptions
from stackmort.reporting.measures import only_years
from stackmort.reporting.members import anchor_of
from stackmort.reporting.page import number, render
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.valuations import cash_flows_chart, outcomes_chart
from stackmort.reporting.provenance import fit_facts
from stackmort.runtime.files import PathLike, expand, require_writable
from stackmort.runtime.staging import staged
from stackmort.survival.schedule import Schedule
from stackmort.valuation.appraisal import Appraisal
from stackmort.valuation.futures import Futures
from stackmort.valuation.projection import Projection, projection_of
from stackmort.version import __version__

FILES = (
    "summary.csv",
    "values.csv",
    "cash_flows.csv",
    "values_by_model.csv",
    "sensitivities.csv",
    "split.csv",
    "life_expectancy_at_65.csv",
    "audit.csv",
    "report.html",
)
_SEXES = {"male": "Men", "female": "Women", "total": "Both sexes"}
_RESULTS = {
    "best_estimate": "Best estimate",
    "one_year_995": "99.5% one-year value",
    "run_off_995": "99.5% run-off value",
    "run_off_995_without_luck": "The same without luck",
    "solvency_ii_stress": "Solvency II stress",
    "prescribed": "On the prescribed basis",
    "without_base_table": "On the forecast, with no base table",
}


def write_valuation(
    appraisal: Appraisal, folder: PathLike, *, command: str = "", by_row: Path | None = None
) -> None:
    """Write the `FILES`, all or none, and if asked the value of each row. `command` joins the audit trail."""
    if by_row:
        taken = [*map(_file, appraisal.valuation.files.values()), *(expand(folder) / name for name in FILES)]
        if by_row.suffix.lower() != ".csv":
            raise InputError(f"--by-row is {by_row}. End its name with .csv.")
        if by_row.resolve() in map(Path.resolve, taken):
            raise InputError(
                f"--by-row would replace {by_row}, which this valuation needs. Choose another name."
            )
        require_writable(by_row.parent, [by_row.name])
    tables = (
        appraisal.summary.reset_index(),
        appraisal.values,
        appraisal.cash_flows,
        appraisal.by_model,
        appraisal.sensitivities,
        appraisal.split.reset_index(),
        appraisal.life_expectancy.stack().rename("life_expectancy").reset_index(),
        pd.DataFrame(_audit_trail(appraisal, command).items(), columns=["item", "value"]),
    )
    with staged(folder) as stage:
        for name, table in zip(FILES, tables, strict=False):
            write_csv(table, stage / name, digits=12)
        (stage / "report.html").write_text(value_page(appraisal, command), "utf-8", "replace", "\n")
    if by_row:
        write_csv(appraisal.by_row, by_row, digits=12)


def value_page(appraisal: Appraisal, command: str = "") -> str:
    """The page as HTML."""
    valuation = appraisal.valuation
    outcomes = appraisal.values.get("value_with_luck", appraisal.values["value"]).to_numpy()
    bases = _projections(valuation.futures)
    prescribed = _projections(*valuation.prescribed)
    lines = [
        line
        for fit in (*bases.values(), *prescribed.values())
        for read in (fit.table, fit.improvements, fit.early and fit.early.fit.table)
        for line in getattr(read, "attrs", {}).get("notes", "").splitlines()
    ]
    receipt, notes = split_notes(valuation.notes)

    def money(amount: float) -> str:
        """Draws fix about four figures of the total, and small parts keep three. A single future is exact."""
        total, own = np.log10(np.fmax([appraisal.best_estimate, abs(amount)], 1)).astype(int)
        digits = max(3 - total, min(2 - own, 0) * (outcomes.size > 1))
        return number(np.round(amount, digits), max(digits, 0))

    return render(
        "value.html",
        title=Path(valuation.files.get("Members", "a book of pensions")).name,
        appraisal=appraisal,
        scope=scope(appraisal),
        money=money,
        results=main_results(appraisal),
        outcomes=outcomes,
        spread=np.quantile(outcomes, [0.025, 0.975]),
        people=_SEXES,
        anchor=next((anchor_of(one.fit) for one in valuation.modelled.values()), None),
        colours={name: look.colour for name, look in looks(appraisal.by_model["model"]).items()},
        bases=bases,
        prescribed=prescribed,
        # From one year the long term is drawn anew, so it is that of the forecast's report whatever the book.
        assumed={_SEXES[sex]: Assumptions(only_years(one)) for (_, sex), one in valuation.modelled.items()},
        closures=[Schedule(data_of(one)).closure() for one in valuation.futures.forecasts.values()],
        receipt=receipt,
        notes=dict.fromkeys(note for note in notes + split_notes(lines)[1] if not note.startswith(WARNING)),
        trail=_audit_trail(appraisal, command),
        histogram=outcomes.size > 1 and outcomes_chart(appraisal.summary, outcomes),
        payments_chart=cash_flows_chart(appraisal.cash_flows),
    )


def main_results(appraisal: Appraisal, *, with_models: bool = False) -> pd.DataFrame:
    """The values that were measured, the best estimate first, with their changes from it and their errors."""
    summary = appraisal.summary
    if "value_with_luck" not in appraisal.values:
        summary = summary.drop("run_off_995_without_luck")
    labels = _RESULTS if len(appraisal.values) > 1 else _RESULTS | {"best_estimate": "Value on this basis"}
    rows = {label: (summary.get(name), summary.get(f"mc_error_{name}")) for name, label in labels.items()}
    for row in appraisal.by_model.itertuples() if with_models else ():
        name = f"the hypothesis '{row.model}'" if row.model in appraisal.hypotheses else f"{row.model} alone"
        rows[f"Under {name}{' (implausible)' if row.doubts else ''}"] = row.value, None
    table = pd.DataFrame(rows, ["value", "Monte Carlo error"], dtype=float).T.dropna(subset="value")
    return table.assign(change=table["value"] / appraisal.best_estimate - 1)


def scope(appraisal: Appraisal) -> str:
    """The book and its interest in a few words."""
    book, curve = appraisal.valuation.book, appraisal.valuation.payments.curve
    ends = (f"{curve.rates[end]:.2%} at term {curve.terms[end]:g}" for end in (0, -1))
    interest = (
        f"a curve from {' to '.join(ends)}" if np.ptp(curve.rates) else f"{100 * curve.rates[0]:g}% a year"
    )
    return f"{book.size:,} member{'s' * (book.size > 1)} on {book.date}; interest {interest}"


def _audit_trail(appraisal: Appraisal, command: str) -> dict[str, str]:
    """What a reviewer needs to make the same figures again."""
    valuation, book = appraisal.valuation, appraisal.valuation.book
    trail = {"Command": command} if command else {}
    for what, given in valuation.files.items():
        digest = "not a plain file, so it has no hash"
        if (path := _file(given)).is_file():
            digest = f"SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()}"
        trail[what] = f"{Path(given).name}, {digest}"
    amounts = (
        book.age,
        book.pension,
        book.deferral,
        book.increase,
        book.revaluation,
        book.spouse_pension * book.married,
    )
    trail["Version"] = f"stackmort {__version__}"
    trail["Book as read"] = f"Fingerprint {fingerprint(book.sex == 'male', book.partner, *amounts)[:16]}"
    for (_, sex), forecast in valuation.modelled.items():
        options = ", ".join(f"{name}={value!r}" for name, value in options_of(forecast).items())
        trail |= {"Seed": str(valuation.seed), "Futures": f"fit.forecast({options})"}
        facts = ("Model", forecast.fit.model.name), ("Seed", forecast.fit.seed), *fit_facts(forecast.fit)
        trail[f"Fit for {_SEXES[sex].lower()}"] = "; ".join(f"{name}: {text}" for name, text in facts)
    return trail


def _file(given: PathLike) -> Path:
    """The file of a path, which may go on to name a sheet after two colons."""
    return expand(only_match(str(given).partition("::")[0]))


def _projections(*futures: Futures) -> dict[str, Projection]:
    return {
        _SEXES[sex]: fit
        for one in futures
        for sex, forecast in one.forecasts.items()
        if (fit := projection_of(forecast))
    }
