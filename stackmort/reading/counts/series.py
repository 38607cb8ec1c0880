"""From the numbers of one quantity and sex to a grid by age and year, in standard units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import Interval, intervals, is_aside, parse_age, span_label, yardstick
from stackmort.data.grid import Grid, without_gaps
from stackmort.data.limits import MAX_GRID_CELLS, require_within
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.choosing import refuse_repeats, refuse_several
from stackmort.reading.counts.measures import Part
from stackmort.reading.labelling import is_place
from stackmort.reading.options import CELLS, WARNING, column_option, option
from stackmort.reading.sheet import Indices, Mask
from stackmort.reading.table import Table
from stackmort.reading.values.numbers import DASHES, read_numbers
from stackmort.reading.values.years import DAYS, Year, parse_year


@dataclass
class Series:
    """A part's numbers as they are written, by age and year."""

    part: Part
    #: The numbers that were used, and the cell of the grid that each is in.
    table: Table
    cells: Indices
    grid: Grid
    #: The same values, but for the old territory in a year when a population was counted twice.
    before_change: Array
    #: When in the year the labels of the years point to, if they are dates.
    date: str
    of_unknown_age: float

    def at(self, age: int, year: int) -> str:
        """The place in the file of a cell."""
        inside = (self.grid.ages == age)[:, None] & (self.grid.years == year)
        found = np.flatnonzero(inside.ravel()[self.cells])
        return self.table.at(int(found[0])) if found.size else self.part.label


def extract(part: Part, partners: Sequence[Table]) -> Series:
    """Read a part. `partners` are the tables of the other quantity."""
    table, quantity, sheet = part.table, part.quantity, part.table.sheet
    for one in sorted(filter(is_place, table.labels), key=lambda one: vocabulary.says(one.name, "code")):
        if len({*map(words, table.texts(one))}) > 1 and not table.summed:
            refuse_several(table, one, partners, can_add=quantity != "rates")
    table = _whole_years(part)
    age, year = table.roles["age"], table.roles["year"]
    unknown, spans = table.take(age, is_aside), _spans(table)
    kept = _finest_tiling(table, {*spans.values()})
    table = table.take(age, lambda text: spans.get(text) in kept)
    parsed = [parse_year(text) or Year(0) for text in year.texts]
    numbers = table.spread(year, [one.number for one in parsed])
    years, (lower, upper) = np.unique(pd.unique(numbers)), np.array(kept, dtype=float).T
    require_within(MAX_GRID_CELLS, lower.size * years.size, sheet.label, "ages x years")
    grid = Grid(np.zeros((lower.size, years.size)), lower.astype(np.int64), upper - lower, years)
    grid = without_gaps(grid, sheet.label)
    rows = table.spread(
        age, np.searchsorted(grid.ages, [spans.get(text, (0,))[0] for text in age.texts]).tolist()
    )
    cells = rows * grid.years.size + numbers - years[0]
    before = table.spread(year, [one.before_change and quantity == "population" for one in parsed])
    halves = _require_distinct(part, table, 2 * cells + before, grid, partners)
    values = _numbers(part, table, rows)
    counts, sums = (
        np.bincount(cells[~before], weights, grid.values.size).reshape(grid.values.shape)
        for weights in (None, values[~before])
    )
    absent = counts < np.where(np.isinf(grid.widths), 1, halves)[:, None]
    grid = grid._replace(values=np.where(absent, np.nan, sums))
    _settle_absent(part, grid, absent & np.isin(grid.years, years), values, rows)
    if grid.ages.size > 1 and any(map(vocabulary.REMAINDER.within, age.texts)):
        # Where the last single age is missing, Eurostat's open group starts lower than it does elsewhere.
        grid.values[-1, np.isnan(grid.values[-2])] = np.nan
    earlier = grid.values.copy()
    earlier.flat[cells[before]] = values[before]
    dates = {parsed[code].date for code in pd.unique(table.codes(year))}
    # The other numbers show the decimal mark.
    cells_lost = np.append(unknown.cells, table.cells[: 20_000 * bool(unknown.cells.size)])
    lost = read_numbers(
        cells_lost, quantity, replace(sheet, notes=[]), table.block.options.decimal, table.at
    )[: unknown.cells.size]
    date = dates.pop() if len(dates) == 1 and "other" not in dates else ""
    return Series(part, table, cells, grid, earlier, date, float(lost[np.isfinite(lost)].sum()))


def _whole_years(part: Part) -> Table:
    """Leave out a year that is called incomplete, and all but one of the counts in a year."""
    table, label = part.table, part.table.roles["year"]
    years = {text: year for text in table.texts(label) if (year := parse_year(text))}
    if (partial := [text for text, year in years.items() if year.partial]) and len(partial) < len(years):
        table.sheet.note(
            f"{listing(partial)} was left out, since part of a year gives rates that are too low."
        )
        table = table.take(label, lambda text: text not in partial)
    days = {(year.number, year.date) for year in years.values()}
    usable = {day: sum(date == day for _, date in days) - (day != "mid") for day in ("mid", "start", "end")}
    if part.quantity != "population" or len(days) == len(dict(days)) or max(usable.values()) < 1:
        return table
    day = table.block.options.population_date or ""
    day = day if usable.get(day, 0) > 0 else max(usable, key=usable.__getitem__)
    table.sheet.note(f"of several counts a year, those of {DAYS[day]} are used; --population-date chooses.")
    return table.take(label, lambda text: text in years and years[text].date == day)


def _spans(table: Table) -> dict[str, Interval]:
    """The interval of each age, with a note where the last could be read in another way."""
    age, sheet = table.roles["age"], table.sheet
    texts = [text for text in table.texts(age) if not is_aside(text)]
    spans = {text: span for text, span in zip(texts, intervals(texts), strict=True) if span}
    if strange := [text for text in texts if text not in spans] or ["unknown"] * (not spans):
        raise InputError(f"{sheet.label}: {quote(strange[0])} is not an age such as 60, 60-64 or 85+.")
    text = max(spans, key=spans.__getitem__)
    (lower, upper), form = spans[text], getattr(parse_age(text), "form", "")
    last = table.take(age, text.__eq__)
    if any(one.name == "OpenInterval" and last.texts(one)[0].lower() == "true" for one in table.labels):
        return spans | {text: (lower, np.inf)}
    if text.startswith(("(", "]")):
        sheet.note(
            f"{quote(text)} is taken as the whole ages {span_label((lower, upper))}. If the groups were cut "
            "from exact ages, each starts a year earlier.",
            WARNING,
        )
    elif form == "single" and (upper - lower > 1 or lower >= 85):
        sheet.note(
            f"the last age is taken as {span_label((lower, upper))} alone. If it stands for {lower}+, "
            f"leave it out with --ages {min(spans.values())[0]}-{lower - 1}."
        )
    elif form in ("above", "remainder"):
        sheet.note(f"{quote(text)} is taken as ages {lower}+.")
    return spans


def _finest_tiling(table: Table, spans: set[Interval]) -> list[Interval]:
    """The narrowest intervals that do not overlap, in order. A wider one stays where they leave a hole."""
    kept: list[Interval] = []
    for span in sorted(spans, key=lambda span: (span[1], -span[0])):
        if not kept or span[0] >= kept[-1][1]:
            kept.append(span)
    for lower, upper in sorted(spans - set(kept), key=lambda span: span[1] - span[0]):
        holes = [one[1] for one, two in pairwise([(0, min(spans)[0]), *kept]) if one[1] < two[0]]
        if not any(lower <= start < upper for start in [*holes, kept[-1][1]]):
            continue
        if cut := [span for span in kept if span[0] < lower < span[1] or span[0] < upper < span[1]]:
            raise InputError(
                f"{table.sheet.label} has age groups that overlap: {span_label(cut[0])} and "
                f"{span_label((lower, upper))}. If there are two sets of groups, {CELLS}."
            )
        if any(lower <= start < upper for start in holes):
            kept = sorted([span for span in kept if not lower <= span[0] < upper] + [(lower, upper)])
    if dropped := sorted(spans - set(kept)):
        table.sheet.note(f"ages {listing(map(span_label, dropped))} overlap the others, and were left out.")
    return kept


def _require_distinct(part: Part, table: Table, keys: Indices, grid: Grid, partners: Sequence[Table]) -> int:
    """How many numbers make up a cell: two Lexis triangles, or one. Any other repeat is asked about."""
    label, quantity, cells = part.label, part.quantity, keys // 2
    if table.summed:
        name = quote(table.summed[0].name)
        if quantity == "rates":
            raise InputError(f"{label} holds rates, which cannot be added up. Choose one {name}.")
        if (
            quantity != "deaths"
            and np.bincount(cells).max() > 1
            and pd.Series(table.cells).groupby(cells).nunique().max() == 1
        ):
            raise InputError(
                f"{label} repeats the same {quantity} for each {name}, so adding them up would count people "
                f"twice. Choose one {name}, or give the {quantity} in a table of its own."
            )
    for one in table.summed:
        keys = pd.factorize(keys * len(one.texts) + table.spread(one))[0]
    if (sizes := np.bincount(keys)).max() == 1:
        return 1
    twins = np.flatnonzero(keys == keys[(sizes[keys] > 1).argmax()])
    triangles = [one for one in table.labels if vocabulary.says(one.name, "triangle")]
    for one in filter(None, [table.roles.get("cohort"), *triangles]):
        is_halved = (
            sizes.max() == 2 and not pd.Series(keys * len(one.texts) + table.spread(one)).duplicated().any()
        )
        if is_halved and quantity in ("deaths", "exposure"):
            table.sheet.note("the Lexis triangles of each age and year were added up.")
            return 2
    row, column = divmod(cells[twins[0]], grid.years.size)
    cell = f"age {span_label((grid.ages[row], grid.ages[row] + grid.widths[row]))} in {grid.years[column]}"
    if not table.is_wide and len(names := table.texts(table.heading)) > 1:
        # A heading with words that are not understood may be of one cause of death, or of some people.
        rests = {
            name: vocabulary.without(vocabulary.without_quantity(name), "total", "male", "female")
            for name in names
        }
        sure = [name for name in names if vocabulary.date_in(name) == "mid"] + [
            name for name in names if not rests[name]
        ]
        raise InputError(
            f"{label} has several columns that may be the {quantity}: {listing(names)}. Choose one with "
            f"{column_option(quantity, *sure[:1])}."
        )
    year = table.roles["year"]
    if len(dates := {year.texts[code] for code in table.spread(year)[twins]}) > 1 and all(
        getattr(parse_year(date), "date", "") for date in dates
    ):
        raise InputError(
            f"{table.at(int(twins[1]))}: {cell} has several dates, {listing(sorted(dates), 3)}. Parts of a "
            "year are not added up. If these are counts of people, use "
            f"{option('population', table.sheet.source)}."
        )
    refuse_repeats(table, twins, cell, partners, can_add=quantity != "rates")


def _numbers(part: Part, table: Table, ages: Indices) -> Array:
    cells, options, quantity = table.cells, table.block.options, part.quantity
    values = read_numbers(cells, quantity, table.sheet, options.decimal, table.at)
    missing = np.flatnonzero(~np.isfinite(values))
    if quantity == "rates":
        values[[index for index in missing if cells[index].lower() == "inf"]] = np.nan
        if (values < 0).sum() > (values > 0).sum():
            return _from_logarithms(table, values)
    absurd = (values > 1e15) | ((values > 0) & (values < 1e-100))
    for bad, fault in (
        (np.isinf(values), "not a number, or has another decimal mark than the rest"),
        (values < 0, "negative"),
        (absurd, "out of all range"),
    ):
        for index in np.flatnonzero(bad)[:1]:
            age, year = (
                one.texts[table.spread(one)[index]] for one in (table.roles["age"], table.roles["year"])
            )
            raise InputError(
                f"{table.at(int(index))}: {quote(cells[index])}, given for the {quantity} at age {age} in "
                f"{year}, is {fault}. Correct it, or leave the cell empty if it is not known."
            )
    if dashes := [index for index in missing if cells[index] in DASHES]:
        # Many offices print a dash for nil.
        is_nil = table.sheet.dash_is_nil or (
            quantity != "rates" and _leaves_out_zeros(values, ages, ages[dashes])
        )
        meaning = options.dash or ("zero" if is_nil else "missing")
        values[dashes] = 0 if meaning == "zero" else np.nan
        other = option("dash", "missing" if meaning == "zero" else "zero")
        table.sheet.note(
            f"{len(dashes):,} dashes among the {quantity} are taken as {meaning}. Or use {other}."
        )
    return values


def _from_logarithms(table: Table, values: Array) -> Array:
    """Logarithms to base 10, or of rates per 1,000, lie too far from human mortality to pass."""
    profile = table.profile()
    level = np.median(profile - np.log(yardstick(profile.index.to_numpy() + 0.5))) if profile.size else np.nan
    if not abs(level) < 1.4 or np.isinf(values).any():
        raise InputError(
            f"{table.sheet.label} has negative rates, which may be logarithms, but not the natural "
            "logarithms of human death rates. Give deaths per person-year."
        )
    table.sheet.note("the rates are negative, and are taken as natural logarithms.")
    return np.exp(values)


def _leaves_out_zeros(values: Array, ages: Indices, gaps: Indices) -> bool:
    """Whether counts have ones or twos but no zeros, and are small at the ages of some gaps."""
    known = ~np.isnan(values)
    beside = values[known & np.isin(ages, gaps)]
    return bool(0 < values[known].min(initial=np.inf) <= 2 and (not beside.size or np.median(beside) <= 20))


def _settle_absent(part: Part, grid: Grid, absent: Mask, values: Array, ages: Indices) -> None:
    """A long table of deaths with no zero in it has left its zeros out. Other absent cells are missing."""
    rows, columns = np.nonzero(absent)
    if not rows.size:
        return
    is_nil = part.quantity == "deaths" and not part.table.is_wide and _leaves_out_zeros(values, ages, rows)
    meaning = part.table.block.options.dash or ("zero" if is_nil else "missing")
    if is_nil and meaning == "zero":
        grid.values[absent] = 0
    part.table.sheet.note(
        f"{rows.size:,} cells of {part.quantity} are not in the file, the first at age "
        f"{grid.ages[rows[0]]} in {grid.years[columns[0]]}. They are taken as "
        + (
            f"zero, since no row has a zero. Or use {option('dash', 'missing')}."
            if is_nil and meaning == "zero"
            else "missing."
        )
    )
