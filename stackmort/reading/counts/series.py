"""From the numbers of one quantity and sex to a grid by age and year."""

from dataclasses import dataclass, replace
from itertools import filterfalse, pairwise

import numpy as np

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import Interval, intervals, is_aside, parse_age, span_label, yardstick
from stackmort.data.grid import Grid, without_gaps
from stackmort.data.limits import MAX_GRID_CELLS, require_within
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.counts.part import Part
from stackmort.reading.counts.repeats import cell_name, numbers_in_a_cell, refuse_rivals, require_one_place
from stackmort.reading.counts.units import in_standard_units
from stackmort.reading.options import CELLS, WARNING, option
from stackmort.reading.sheet import Indices, Mask, union
from stackmort.reading.values.numbers import DASHES, read_numbers
from stackmort.reading.values.years import DAYS, Year, parse_year


@dataclass(eq=False, kw_only=True)
class Extract(Part):
    """The numbers of a part that were used, by age and year and in standard units."""

    grid: Grid
    #: The counts for the old territory in a year when a population was counted twice, and otherwise NaN.
    before_change: Array
    of_unknown_age: float


def extract(whole: Part, partners: list[Part]) -> Extract:
    """Read a part. `partners` are those of the other quantity."""
    require_one_place(whole, partners)
    whole, age, year = _whole_years(whole), whole.roles["age"], whole.roles["year"]
    spans = _spans(whole)
    part = whole.take(age, spans.__contains__)
    lower, upper = np.array(sorted({*spans.values()})).T
    parsed = [parse_year(text) or Year(0) for text in year.texts]
    years = part.spread(year, [one.number for one in parsed])
    seen = union([years])
    require_within(MAX_GRID_CELLS, lower.size * seen.size, str(part), "ages x years")
    grid = without_gaps(
        Grid(np.zeros((lower.size, seen.size)), lower.astype(int), upper - lower, seen), str(part)
    )

    rows = part.spread(age, grid.ages.searchsorted([spans.get(text, [0])[0] for text in age.texts]))
    before = part.spread(year, [one.before_change and part.quantity == "population" for one in parsed])
    cells = np.ravel_multi_index((before, rows, years - seen[0]), shape := (2, *grid.values.shape))
    needed = np.where(np.isinf(grid.widths), 1, numbers_in_a_cell(part, cells, partners))
    numbers = _numbers(whole)
    values = numbers[whole.spread(age, [text in spans for text in age.texts])]
    counts, sums = (
        np.bincount(cells, weights, 2 * grid.values.size).reshape(shape) for weights in (None, values)
    )
    absent = counts < needed[:, None]
    grid.values[:], earlier = np.where(absent, np.nan, sums)
    absent = absent[0] & np.isin(grid.years, seen)
    _settle_absent(part, grid, absent, _has_no_zeros(values, rows, absent.nonzero()[0]))
    if grid.ages.size > 1 and any(map(vocabulary.REMAINDER.within, spans)):
        # Where the last single age is missing, Eurostat's open group starts lower than it does elsewhere.
        grid.values[-1, np.isnan(grid.values[-2])] = np.nan
    unknown = np.nansum(numbers[whole.spread(age, [*map(is_aside, age.texts)])])
    return Extract(**vars(part), grid=grid, before_change=earlier, of_unknown_age=unknown)


def _settle_absent(part: Part, grid: Grid, absent: Mask, has_no_zeros: bool) -> None:
    """A long table of deaths with no zero in it has left its zeros out. Other absent cells are missing."""
    for row, column in np.argwhere(absent)[:1]:
        meaning = "missing"
        if has_no_zeros and part.quantity == "deaths" and not part.is_wide and part.options.dash != meaning:
            grid.values[absent], meaning = 0, "zero, since no row has a zero. Or use --dash missing"
        part.note(
            f"{absent.sum():,} cells of {part.quantity} are not in the file, the first at age "
            f"{grid.ages[row]} in {grid.years[column]}. They are taken as {meaning}."
        )


def joined(series: list[Extract], partners: list[Part]) -> Extract:
    """One series from several that have the same ages in different years, as a sheet for each year has."""
    first = series[0]
    years = np.concatenate([one.grid.years for one in series])
    if not series[1:]:
        return first
    shapes = {(*one.grid.ages, *one.grid.widths, one.about) for one in series}
    if len(shapes) > 1 or len({*years}) < years.size:
        refuse_rivals(series, partners)
    grid = first.grid._replace(values=np.hstack([one.grid.values for one in series]), years=years)
    grid = without_gaps(grid.take(years=years.argsort()), str(first))
    return replace(first, grid=grid, before_change=grid.values)


def _whole_years(part: Part) -> Part:
    """Leave out a year that is called incomplete, and all but one of the counts in a year."""
    label = part.roles["year"]
    years = {text: year for text in part.texts(label) if (year := parse_year(text))}
    kept = [text for text in years if not years[text].partial] or [*years]
    if left_out := years.keys() - kept:
        part.note(
            f"{listing(sorted(left_out))} was left out, since part of a year gives rates that are too low."
        )
    days = [year.date for year in years.values()]
    is_repeated = len({year.number for year in years.values()}) < len(years)
    if part.quantity == "population" and is_repeated and (usable := [day for day in DAYS if day in days]):
        # Counts at the turn of the year lose a year.
        day = max(
            usable,
            key=lambda day: (day == part.options.population_date, days.count(day) + 1.5 * (day == "mid")),
        )
        part.note(f"of several counts a year, those of {DAYS[day]} are used; --population-date chooses.")
        kept = [text for text in kept if years[text].date == day]
    return part.take(label, set(kept).__contains__)


def _spans(part: Part) -> dict[str, Interval]:
    """The interval of each age that is used, with a note where the last could be read in another way."""
    texts = [*filterfalse(is_aside, part.texts(part.roles["age"]))]
    spans = {text: span for text, span in zip(texts, intervals(texts), strict=True) if span}
    if len(spans) < max(len(texts), 1):
        raise InputError(f"{part}: not all of {listing(texts)} are ages such as 60, 60-64 or 85+.")
    lower, upper = spans[last := max(spans, key=spans.__getitem__)]
    if any(one.name == "OpenInterval" and "true" in map(str.lower, part.texts(one)) for one in part.labels):
        spans[last] = lower, np.inf
    elif last.startswith(("(", "]")):
        part.note(
            f"{quote(last)} is taken as the whole ages {span_label(spans[last])}. If the groups were cut "
            "from exact ages, each starts a year earlier.",
            WARNING,
        )
    elif (form := getattr(parse_age(last), "form", "")) in ("above", "remainder"):
        part.note(f"{quote(last)} is taken as ages {lower}+.")
    elif form == "single" and (upper > lower + 1 or lower >= 85):
        part.note(
            f"the last age is taken as {span_label(spans[last])} alone. If it stands for {lower}+, leave "
            "it out with --ages."
        )
    kept = _finest_tiling(part, {*spans.values()})
    if dropped := [text for text in spans if spans[text] not in kept]:
        part.note(f"the ages {listing(dropped)} overlap the others, and were left out.")
    return {text: spans[text] for text in spans.keys() - dropped}


def _finest_tiling(part: Part, spans: set[Interval]) -> set[Interval]:
    """The narrowest intervals that do not overlap. A wider one takes their place where they leave a hole."""
    if all(end <= start for (_, end), (start, _) in pairwise(sorted(spans))):
        return spans
    owners: dict[int, Interval] = {}
    beyond = max(spans)[0] + 1
    for lower, upper in sorted(spans, key=lambda span: (span[1] - span[0], -span[0])):
        claimed = dict.fromkeys(range(lower, int(min(upper, beyond))), (lower, upper))
        if not claimed.keys() <= owners.keys():
            # Ages such as 0-, 5- and 10- are not one open group.
            is_all = owners and (lower, upper) == (min(spans)[0], np.inf)
            if is_all or any(
                start < lower or end > upper for start, end in filter(None, map(owners.get, claimed))
            ):
                raise InputError(
                    f"{part} has age groups that overlap, from age {lower}. If there are two sets of "
                    f"groups, {CELLS}."
                )
            owners |= claimed
    return {*owners.values()}


def _numbers(part: Part) -> Array:
    """The value of each of a part's cells, as people, person-years or a share of one."""
    cells, quantity = part.cells, part.quantity
    values = read_numbers(cells, quantity, part.sheet, part.options.decimal, part.at)
    missing = np.flatnonzero(~np.isfinite(values))
    if quantity == "rates":
        values[[index for index in missing if cells[index].lower() == "inf"]] = np.nan
        if (values < 0).sum() > (values > 0).sum():
            values = _from_logarithms(part, values)
    for bad, fault in (
        (np.isinf(values), "not a number, or has another decimal mark than the rest"),
        (values < 0, "negative"),
        ((values > 1e15) | ((values > 0) & (values < 1e-100)), "out of all range"),
    ):
        for index in np.flatnonzero(bad):
            raise InputError(
                f"{part.at(index)}: {quote(cells[index])}, given for the {quantity} at "
                f"{cell_name(part, index)}, is {fault}. Correct it, or leave the cell empty if it is not "
                "known."
            )
    if dashes := [index for index in missing if cells[index] in DASHES]:
        # Many offices print a dash for nil.
        ages = part.spread(part.roles["age"])
        is_nil = part.sheet.dash_is_nil or (quantity != "rates" and _has_no_zeros(values, ages, ages[dashes]))
        meaning = part.options.dash or ("zero" if is_nil else "missing")
        values[dashes], other = (0, "missing") if meaning == "zero" else (np.nan, "zero")
        part.note(
            f"{len(dashes):,} dashes among the {quantity} are taken as {meaning}. Or use "
            f"{option('dash', other)}."
        )
    return in_standard_units(part, values)


def _from_logarithms(part: Part, values: Array) -> Array:
    """Logarithms to base 10, or of rates per 1,000, lie too far from human mortality to pass."""
    profile = part.profile()
    if not abs((profile - np.log(yardstick(profile.index + 0.5))).median()) < 1.4:
        raise InputError(
            f"{part} has negative rates, which may be logarithms, but not the natural logarithms of human "
            "death rates. Give deaths per person-year."
        )
    part.note("the rates are negative, and are taken as natural logarithms.")
    return np.exp(values)


def _has_no_zeros(values: Array, ages: Indices, gaps: Indices) -> bool:
    """Whether counts have ones or twos but no zeros, and are small at the ages of some gaps."""
    beside = values[(values > 0) & np.isin(ages, gaps)]
    return bool(0 < np.nanmin(values, initial=9) <= 2 and (not beside.size or np.median(beside) <= 20))
