"""Which function of a life table a column holds, in what unit, and the q that follows from it."""

import re
from functools import partial

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.ages import yardstick
from stackmort.data.vocabulary import says
from stackmort.data.words import fold, listing, quote
from stackmort.errors import InputError
from stackmort.reading.counts.plausibility import IMPOSSIBLE, ODD
from stackmort.reading.options import WARNING, column_option, option
from stackmort.reading.tables.finding import units_stated
from stackmort.reading.tables.runs import Run, growth, only
from stackmort.reading.tables.xtbml import NOT_A_BASE
from stackmort.reading.values.money import units_in

#: What `columns` can call a column, in the order in which they are preferred, and how each gives q.
FUNCTIONS = {
    "q": "",
    "survivors": "these are survivors, so q(x) is 1 - l(x + 1) / l(x).",
    "rates": "these are central rates m, so q is 1 - exp(-m).",
    "force": "q for each year of age is 1 - exp(-m), where m is the mean of the forces at its two ends.",
    "survival": "these are probabilities of survival, so q is 1 less each.",
}
_BY_WORDS = ("force", "rates", "survivors", "survival")
_SURVIVAL = re.compile("surviv|uberleb|survie|supervi|sopravviv|overlev")
_COMMUTATION = re.compile(r"(?<![A-Za-z])n?[LDNCRST][_(]?x(?![a-z])")
_ULTIMATE = re.compile(
    r"(?i)(?<![a-z])ult(imate)?(?![a-z])|\bdur[a-z]*\.? ?\d+ ?(\+|and)|[ql] ?\(?x ?\+ ?(?P<later>\d+)\)?$"
)


def probabilities(runs: list[Run], function: str) -> tuple[Run, pd.Series]:
    """The one base table among some runs, and its q by age. The user may have named its `function`."""
    run, function = _choose(runs, function)
    starts, ends = run.ages().T
    values = pd.Series(run.fractions(partial(_unit, function)), starts + _years_of_selection(run))
    q = _as_q(values.sort_index(), function)
    if function != "q":
        run.sheet.note(FUNCTIONS[function])
    if np.isinf(ends.max()) and starts.min() < starts.max() < 110:
        q = q.iloc[:-1]
        run.sheet.note(f"the open group {starts.max():g}+ is left out, as it is not one year of age.")
    times = level(q)
    for text in run.remarks.splitlines() if run.block.options.check else ():
        is_shorter = times < 0.5 and units_in(text, is_heading=False)[0] - {1}
        if is_shorter or (times > 2 and says(text, "not_annual_deaths")):
            run.sheet.note(f"it says {quote(text)}, but its values are taken as q for a year.", WARNING)
    return run, q


def level(by_age: pd.Series) -> float:
    """How many times the usual human mortality some q typically are, or 1 if they cannot show it."""
    ages, q = by_age.index.to_numpy(), by_age.to_numpy()
    times = (q / yardstick(ages + 0.5))[(q > 0) & (q != 1) & (ages >= 20) & (ages < 95)]
    return np.median(times) if times.size else 1.0


def _as_q(values: pd.Series, function: str) -> pd.Series:
    if function == "survivors":
        return 1 - values.shift(-1) / values.where(values > 0)
    if function == "force":
        values = (values + values.shift(-1)) / 2
    return values if function == "q" else 1 - values if function == "survival" else -np.expm1(-values)


def _function_in(text: str) -> str:
    """The function that a heading names: one of `FUNCTIONS`, ``other`` or an empty string."""
    known = vocabulary.function_of(text)
    quantity = vocabulary.quantity_of(text)
    if says(text, "not_annual_deaths"):
        return "other"
    if known == "probability" or says(text, "table_q"):
        return "q"
    if _COMMUTATION.search(text):
        return "other"
    function = next((kind for kind in _BY_WORDS if says(text, f"table_{kind}")), known)
    # Deaths per 1,000 lives may be q or m.
    is_other = says(text, "table_other", "scale") and quantity != "rates"
    return function or "other" * is_other


def _function_of(run: Run) -> str:
    """What a column holds: by its headings, by those beside it, by the title, or else by its values."""
    function = next(filter(None, map(_function_in, [*run.block.parts[run.column][::-1], run.name])), "")
    if function == "q" and _SURVIVAL.search(fold(run.name)) and 0.5 < run.by_age.loc[:80].median() <= 1:
        return "survival"
    if function:
        return function
    if says(run.name, "rates") and says(" ".join(run.block.names), "exposure", "probability"):
        return "rates"
    title = " ".join([*run.block.title[:1], run.sheet.name])
    is_a_scale = says(title, "scale") and (run.name.isdigit() or not run.rises())
    is_a_count = vocabulary.quantity_of(run.name) == "deaths" and run.by_age.max() > 1
    if is_a_scale or is_a_count or (says(title, "not_annual_deaths") and "mortality" not in title.lower()):
        return "other"
    stated = [kind for kind in _BY_WORDS[:2] if says(run.remarks, f"table_{kind}")]
    if len(stated) == 1 and not says(run.remarks, "table_q", "probability"):
        return stated[0]
    if _falls(run) and (np.log10(run.by_age.iloc[0]) % 1 == 0 or says(run.remarks, "survivors")):
        return "survivors"
    return "other" * bool(growth(run.by_age) < 0.02)


def _falls(run: Run) -> bool:
    """Whether a column starts as survivors do."""
    first = run.by_age.head(4)
    return first.is_monotonic_decreasing and 0.5 <= first.max() / 2 < first.min() < first.max()


def _choose(runs: list[Run], given: str) -> tuple[Run, str]:
    """The one run to read, and the function that it holds."""
    functions = {run: given or _function_of(run) for run in runs}
    usable = {run: function for run, function in functions.items() if function != "other"}
    if not usable:
        first = runs[0]
        remedy = column_option("survivors", first.name) if _falls(first) else column_option("q")
        raise InputError(
            f"{first.sheet.label} has no column of q among {listing(run.name for run in runs)}. {NOT_A_BASE} "
            f"An improvement scale is not one. If it is a life table after all, use {remedy}."
        )
    run = only(_best_forms(usable))
    function, as_rates = usable[run], column_option("rates", run.name)
    if not function and re.search(r"(?i)death.?rate", run.name):
        doubt = f"{run} is taken as q. If it is deaths per person-year, use {as_rates}."
        run.sheet.notes.append(WARNING + doubt)
    if function == "force" and not given:
        raise InputError(
            f"{run} is a force of mortality, not q. If it holds through each year of age, use {as_rates}. If "
            f"it is the force at exact ages, use {column_option('force', run.name)}."
        )
    return run, function or "q"


def _best_forms(functions: dict[Run, str]) -> list[Run]:
    """Where a block has one sex's table in several forms, only the best. The likeliest run comes first."""
    order = ["ultimate", *FUNCTIONS]
    forms = {
        run: "ultimate" if _ULTIMATE.search(run.name) else function for run, function in functions.items()
    }
    present = {(run.block, run.sex, form) for run, form in forms.items()}
    best = [
        run
        for run in forms
        if not any((run.block, run.sex, form) in present for form in order[: order.index(forms[run] or "q")])
    ]
    # Of durations since selection, the longest is nearest to the ultimate. Of bare columns, q is the least.
    if says(best[0].name, "duration"):
        return best[::-1]
    return sorted(best, key=lambda run: (not forms[run], " from row " in run.name and run.by_age.mean()))


def _years_of_selection(run: Run) -> int:
    """In a select table by age at entry, the ultimate rate in the row of x is that of a later age."""
    ages, block = run.table.roles["age"].name, run.block
    if not (ultimate := _ULTIMATE.search(run.name)):
        if any(says(one.name, "age_at_entry") and "age" in one.hints for one in run.table.labels):
            raise InputError(f"{run} holds select rates. Choose the ultimate.")
        return 0
    if ultimate["later"] and "[x]" in "".join(block.names):
        return int(ultimate["later"])
    is_by_entry = "[x]" in ages or says(ages, "age_at_entry")
    return run.column - block.column(ages, "for the age") - 1 if is_by_entry else 0


def _unit(function: str, run: Run) -> float:
    """The base of the numbers. What the file says counts only if it makes them human mortality."""
    if function == "survivors":
        return 1
    values = run.by_age

    def distance(unit: float) -> float:
        return abs(np.log(level(_as_q(values / unit, function))))

    most = values.max() / (10 if function in ("rates", "force") else 1)
    # Where the ages cannot show the level, the first of these holds.
    stated = [*units_stated(run.name), 1, *units_stated(run.remarks)]
    unit = min((unit for unit in stated if most <= unit), key=distance, default=0)
    if unit == 1 or (unit and distance(unit) < np.log(IMPOSSIBLE)):
        return unit
    guess = min((100, 1000, 100_000), key=distance)
    advice = (
        f" If it is per {guess:,}, use {option('rates_per', guess)}." if distance(guess) < np.log(ODD) else ""
    )
    raise InputError(f"{run} has {values.max():g}, which is not a probability. {NOT_A_BASE}{advice}")
