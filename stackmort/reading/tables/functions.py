"""Which function of a life table a column holds, in what unit, and the q that follows from it."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import intervals, yardstick
from stackmort.data.vocabulary import says
from stackmort.data.words import fold, listing, quote
from stackmort.errors import InputError
from stackmort.reading.counts.plausibility import IMPOSSIBLE, ODD
from stackmort.reading.options import WARNING, ReadOptions, column_option, option
from stackmort.reading.tables.runs import Run, named, only, sexes_of
from stackmort.reading.tables.xtbml import NOT_A_BASE
from stackmort.reading.values.money import units_in

#: What `columns` can call a column, in the order in which they are preferred.
FUNCTIONS = ("q", "survivors", "rates", "force", "survival")
_KINDS = ("q", "force", "rates", "survivors", "survival", "other")
_SURVIVAL = re.compile("surviv|uberleb|survie|supervi|sopravviv|overlev")
_PER_THOUSAND = re.compile(r"‰|promille|(?<!\d)1[ ,.]?000 ?[x*·]? ?q|[x*] ?1[ ,.]?000(?![ ,.]?\d)")
_PER_CENT = re.compile(r"(?<!\d)(?<!\d )(%|per ?cent|pct|pro[csz]ent|pour cent|por ci?ento|yuzde)")
_ULTIMATE = re.compile(
    r"(?i)(?<![a-z])ult(imate)?(?![a-z])|\bdur[a-z]*\.? ?\d+ ?(\+|and)|[ql] ?\(?x ?\+ ?\d+\)?$"
)


def probabilities(
    runs: list[Run], name: str | None, options: ReadOptions, notes: list[str]
) -> tuple[str, pd.Series, str, list[str]]:
    """The label of the sheet, q by age, a title, and the texts that describe the table."""
    run, function = _choose(runs, name, options, notes)
    sheet, spans = run.sheet, [span or (-1, 0) for span in intervals(run.texts("age"))]
    label, (values, is_percent) = sheet.label, run.numbers()
    ages = np.array([span[0] for span in spans]) + _years_of_selection(run, runs)
    order = np.argsort(ages, kind="stable")
    ages, values, is_percent = ages[order], values[order], is_percent[order]
    notes += run.notes()
    if function == "survivors":
        values, ages = values[values >= 0], ages[values >= 0]
        q = 1 - np.append(values[1:], np.nan) / np.where(values > 0, values, np.nan)
        notes.append(f"{label}: these are survivors, so q(x) is 1 - l(x + 1) / l(x).")
    else:
        unit = 1 if is_percent.all() else _unit(run, function, ages, values, options, notes)
        q = np.where(is_percent, values, values / unit)
        if function == "force":
            q = (q + np.append(q[1:], np.nan)) / 2
        if function == "survival":
            q = 1 - q
            notes.append(f"{label}: these are probabilities of survival, so q is 1 less each.")
        elif function != "q":
            q = -np.expm1(-q)
            mean = "the mean of the forces at its two ends" if function == "force" else "the central rate"
            notes.append(f"{label}: q for each year of age is 1 - exp(-m), where m is {mean}.")
        if np.isinf(max(spans)[1]) and ages[-1] < 110 and ages.size > 1:
            q[-1] = np.nan
            notes.append(f"{label}: the open group {ages[-1]}+ is left out, as it is not one year of age.")
    times = level(ages, q)
    for text in [run.name, *run.remarks] if options.check else ():
        is_shorter = times < 0.5 and units_in(text, is_heading=False)[0] - {1}
        if is_shorter or (times > 2 and says(text, "not_annual_deaths")):
            notes.append(f"{WARNING}{label} says {quote(text)}, but its values are taken as q for a year.")
    stem = re.sub(r"\.\w+(?=::|$)", "", label)
    title = stem if name is None and not vocabulary.sex_in(run.name) else f"{stem}, {run.name}"
    if not vocabulary.sex_in(title) and (
        sex := sexes_of(runs)[run] or vocabulary.sex_in(" ".join(run.remarks))
    ):
        title += f", {sex}"
    return label, pd.Series(q, ages), title, [run.name, *run.remarks, sheet.name]


def level(ages: NDArray[Any], q: Array) -> float:
    """How many times the usual human mortality some rates typically are, or 1 if they cannot show it."""
    telling = (q > 0) & (q != 1) & (ages >= 20) & (ages < 95)
    return float(np.median(q[telling] / yardstick(ages[telling] + 0.5))) if telling.any() else 1.0


def units_stated(texts: list[str]) -> list[float]:
    """The bases that some texts speak of. A share such as ``95% of S3PMA`` is none."""
    units: list[float] = []
    for text in (fold(text).replace(", 000", ",000") for text in texts):
        units += [1000.0] if _PER_THOUSAND.search(text) else filter(None, [vocabulary.rates_per(text)])
        units += [100.0] if _PER_CENT.search(text) else []
    return units


def _function_in(text: str) -> str:
    """The function that a heading names: one of `FUNCTIONS`, ``scale``, ``other`` or an empty string."""
    is_symbol = re.search(r"(?<![A-Za-z])n?[LDNCRST][_(]?x(?![a-z])", text) and not says(text, "table_q")
    known = {"probability": "q"}.get(known := vocabulary.function_of(text), known)
    if says(text, "not_annual_deaths") or (is_symbol and known != "q"):
        return "other"
    function = "q" if known == "q" else next((name for name in _KINDS if says(text, f"table_{name}")), known)
    if function in ("", "other") and vocabulary.quantity_of(text) == "rates":
        return ""  # Deaths per 1,000 lives may be q or m.
    return function or ("scale" if says(text, "scale") else "force" if fold(text) == "force" else "")


def _function_of(run: Run, beside: set[str]) -> str:
    """What a column holds: by its headings, by those `beside` it, by the title, or else by its values."""
    texts = [*_parts(run)[::-1], run.name]
    function, sheet = next(filter(None, map(_function_in, texts)), ""), run.sheet
    if vocabulary.YEAR.match(run.heading):
        return "other"
    if function == "q" and _SURVIVAL.search(fold(run.name)) and 0.5 < run.rough.loc[:80].median() <= 1:
        return "survival"
    if function:
        return function
    quantity = vocabulary.quantity_of(run.name)
    if quantity == "rates" and beside & {"q", "exposure"}:
        return "rates"
    if quantity == "deaths" and run.rough.max() > 1:
        return "other"
    titles, values = [*run.table.block.title[:1], sheet.name], run.rough.to_numpy()[:4]
    if "scale" in map(_function_in, titles) and (run.heading[:4].isdigit() or not run.rises()):
        return "scale"
    if any(says(title, "not_annual_deaths") and "mortality" not in title.lower() for title in titles):
        return "other"
    remarks = " ".join([*run.remarks, sheet.name])
    stated = {function for function in FUNCTIONS[:4] if says(remarks, f"table_{function}")}
    stated |= {"q"} if vocabulary.PROBABILITY.within(remarks) else set()
    if values.size > 2 and (np.diff(values) <= 0).all() and values[0] / 2 < values[2] < values[0]:
        is_radix = values[0] >= 1 and np.log10(values[0]) % 1 == 0
        if is_radix or (values[0] > 1 and ("survivors" in stated or vocabulary.SURVIVORS.within(remarks))):
            return "survivors"
    stated.discard("survivors")
    return stated.pop() if len(stated) == 1 and "q" not in stated else ""


def _parts(run: Run) -> list[str]:
    return run.table.block.parts[run.table.columns[0]]


def _choose(runs: list[Run], name: str | None, options: ReadOptions, notes: list[str]) -> tuple[Run, str]:
    label = runs[0].sheet.label
    if given := next((function for function in FUNCTIONS if function in options.columns), None):
        wanted = options.columns[given]
        runs = [run for run in runs if run.table.columns[0] in run.table.block.find(wanted)] or named(
            runs, wanted
        )
    beside = {
        kind for run in runs[:200] for kind in (_function_in(run.name), vocabulary.quantity_of(run.name))
    }
    functions = {run: given or _function_of(run, beside) for run in runs}
    usable = [run for run in runs if functions[run] in ("", *FUNCTIONS)]
    if not usable:
        fault = f"has no column of q among {listing(dict.fromkeys(run.name for run in runs))}"
        fault = "says that it is an improvement scale" if "scale" in functions.values() else fault
        raise InputError(f"{label} {fault}. {NOT_A_BASE} If it does hold q, use {column_option('q')}.")
    usable = usable if name is None else named(usable, name)
    usable = [run for run in usable if functions[run] or run.rises() is not False] or usable
    sexes, blocks = sexes_of(runs), defaultdict(list)
    for run in usable:
        # In a long table of many years, only the columns of one year need to be compared.
        blocks[run.table.block, run.table.rows[0] if len(usable) > 200 else 0].append(run)
    best = [
        run
        for rivals in blocks.values()
        for run in rivals
        if not any(sexes[run] in ("", sexes[one]) and _beats(one, run, functions) for one in rivals)
    ] or usable
    # Of several durations since selection, the longest is the nearest to an ultimate table.
    best = best[::-1] if all("duration" in run.name.lower() for run in best) else best
    best.sort(key=lambda run: functions[run] != "q")
    if len(best) > 1 and all(run.heading[:4].isdigit() and run.rises() is False for run in best):
        raise InputError(
            f"{label} does not rise with age, so it seems to be an improvement scale. {NOT_A_BASE}"
        )
    run = only(best)
    alike = [one.name for one in usable if not functions[one] and one.rises()]
    if alike and functions[run] == "q" and not _is_ultimate(run):
        notes.append(
            f"{WARNING}{label}: {quote(run.name)} is read, but {listing(alike)} may be q too. To choose, use "
            f"{option('table_name', 'NAME')}."
        )
    if not functions[run] and re.search(r"(?i)death.?rate", run.name):
        notes.append(
            f"{WARNING}{label}: {quote(run.name)} is taken as q. If it is deaths per person-year, "
            f"use {column_option('rates', run.name)}."
        )
    if functions[run] == "force" and not given:
        if re.search(r"1/2|½|0?[.,]5\b", run.heading):
            return run, "rates"
        raise InputError(
            f"{label}: {quote(run.name)} is a force of mortality, not q. If it holds through each year of "
            f"age, use {column_option('rates', run.name)}. If it is the force at exact ages, use "
            f"{column_option('force', run.name)}."
        )
    return run, functions[run] or "q"


def _beats(one: Run, other: Run, functions: dict[Run, str]) -> bool:
    """Whether two runs of one block are forms of one table, and the first is the better form."""
    if _is_ultimate(one) != _is_ultimate(other):
        return _is_ultimate(one)
    apart = abs(one.table.columns[0] - other.table.columns[0])
    if not np.array_equal(one.table.rows, other.table.rows) if apart else functions[one] == functions[other]:
        return False
    if functions[one] and functions[other]:
        return FUNCTIONS.index(functions[one]) < FUNCTIONS.index(functions[other])
    if functions[one] == "q":
        return _parts(one)[:-1] == _parts(other)[:-1]
    if apart > 2:
        return False
    # Whatever they are called, survivors fall by their q, and a central rate m is above it by about m q / 2.
    pair = pd.concat([one.rough, other.rough], axis=1).dropna()
    q, values = pair[pair[0] < 0.3].to_numpy().T
    if q.size < 5:
        return False
    if functions[other] == "survivors":
        return bool(values.all() and np.median(np.abs(values[1:] / values[:-1] - 1 + q[:-1])) < 2e-5)
    gap, expected = values - q, values * q / 2
    return bool(np.allclose(gap, expected, 0.2, 2e-5) and gap.sum() > expected.sum() / 2)


def _is_ultimate(run: Run) -> bool:
    return _ULTIMATE.search(run.name) is not None


def _years_of_selection(run: Run, runs: list[Run]) -> int:
    """In a select table by age at entry, the ultimate rate in the row of x is that of a later age."""
    ages, column = run.table.roles["age"].name, run.table.columns[0]
    select = [one for one in runs if one.table.block is run.table.block and one.table.columns[0] < column]
    later = re.search(r"x ?\+ ?(\d+)\)?$", run.heading)
    if not _is_ultimate(run):
        if any(says(one.name, "age_at_entry") and "age" in one.hints for one in run.table.labels):
            raise InputError(
                f"{run.sheet.label}: {quote(run.name)} holds select rates. Choose the ultimate ones."
            )
        return 0
    if later and any("[x]" in one.heading for one in select):
        return int(later[1])
    return len({one.table.columns[0] for one in select}) * (says(ages, "age_at_entry") or "[x]" in ages)


def _unit(
    run: Run, function: str, ages: NDArray[Any], values: Array, options: ReadOptions, notes: list[str]
) -> float:
    """The base of the values. What the file says counts only if it makes them human mortality."""
    if options.rates_per or (function == "survival" and np.nanmax(values, initial=0) <= 1):
        return options.rates_per or 1
    label, most = run.sheet.label, float(np.nanmax(values, initial=0))
    stated = units_stated([run.name, *run.remarks])
    # A table that ends with certain death shows its base there.
    closing: list[float] = (
        [most] if most in (100, 1000, 10_000, 100_000, 1_000_000) and values[-1] == most else []
    )
    possible = [unit for unit in (1.0, *stated, *closing) if most <= unit * (1 if function == "q" else 10)]
    distance = {unit: abs(np.log(level(ages, values / unit))) for unit in (*possible, 100, 1000, 100_000)}
    unit = min(possible, key=distance.__getitem__, default=1)
    if unit != 1 and distance[unit] < np.log(IMPOSSIBLE):
        notes.append(f"{label}: the values are per {unit:,.0f}, and were divided by that.")
        return unit
    if 1 not in possible:
        guess = min((100, 1000, 100_000), key=distance.__getitem__)
        is_rising = values[ages >= 30].size < 2 or np.nanmean(np.sign(np.diff(values[ages >= 30]))) > 0
        advice = f" If it is per {guess:,}, use {option('rates_per', guess)}."
        raise InputError(
            f"{label} gives {most:g} under {quote(run.name)}, which is not a probability. {NOT_A_BASE}"
            + (advice if is_rising and most <= guess and distance[guess] < np.log(ODD) else "")
            + ("" if is_rising else f" If these are survivors, use {column_option('survivors', run.name)}.")
        )
    if units_stated([run.heading]):
        # A spreadsheet shows 3% and stores 0.03.
        doubt = WARNING if distance[1] > np.log(5) else ""
        notes.append(
            f"{doubt}{label}: {quote(run.heading)} names a unit, but its values are plain fractions."
        )
    return 1
