"""From the parts that were chosen to MortalityData."""

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.ages import age_label
from stackmort.data.grid import Grid, require_no_gaps, without_gaps
from stackmort.data.mortality_data import MortalityData, selected
from stackmort.data.words import quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.choosing import knows
from stackmort.reading.counts import consistency, plausibility
from stackmort.reading.counts.measures import Part
from stackmort.reading.counts.pairing import (
    Offers,
    choose_parts,
    choose_quantities,
    choose_sex,
    labels,
    refuse_rivals,
)
from stackmort.reading.counts.series import Series, extract
from stackmort.reading.counts.units import context, in_standard_units
from stackmort.reading.labelling import is_sex
from stackmort.reading.options import WARNING, ReadOptions, receipt
from stackmort.reading.sheet import inner

Grids = dict[str, Grid]


def combine(parts: list[Part], sex: str | None, options: ReadOptions) -> MortalityData:
    """Take deaths and exposure, or rates alone, for one sex from the parts, and check them."""
    notes: list[str] = []
    # What is assumed of one sex's numbers is no note for the other's.
    earlier = {part.table.sheet: part.table.sheet.notes.copy() for part in parts}
    offers = choose_quantities(parts, notes)
    sex = choose_sex(offers, sex, notes)
    chosen = {quantity: choose_parts(offers, quantity, sex, notes) for quantity in offers}
    grids, used = {}, []
    for quantity, by_sex in chosen.items():
        partners = [
            part.table for name in chosen if name != quantity for some in chosen[name] for part in some
        ]
        added = {}
        for some in by_sex:
            used += (series := [extract(part, partners) for part in some])
            is_alone = all(
                part.quantity == quantity for part in parts if part.table.block is some[0].table.block
            )
            added[f"{some[0].sex}s"] = in_standard_units(_joined(series, offers), is_alone=is_alone)
        first, *others = (_aligned(added, notes) if len(added) > 1 else added).values()
        grids["exposure" if quantity == "population" else quantity] = first._replace(
            values=sum((grid.values for grid in others), first.values)
        )
    subject, given = labels([series.part for series in used]), set(grids)
    _doubt_narrowed(used, notes)
    stages = {"": grids}
    if options.check:
        consistency.require_one_population(used, notes)
        consistency.require_periods(used)
    if len(grids) == 2:
        grids = stages["at ages or years that the other table lacks"] = _aligned(grids, notes)
    grids = _selected(grids, options, subject, notes)
    if options.check:
        consistency.require_different(grids, subject)
    grids = stages["as outside the ages and years that are kept"] = _as_counts(grids, used, notes)
    if options.check:
        consistency.require_real_people(grids, subject, given)
        first_part, last_part = used[0].part, used[-1].part
        is_apart = first_part.table.block is not last_part.table.block
        strangers = is_apart and not first_part.places.keys() & last_part.places.keys() - {"file name"}
        plausibility.check(
            grids, subject, given, notes, strangers=strangers, national=first_part.is_hmd and last_part.is_hmd
        )
    consistency.settle_empty_cells(grids, used, notes)
    said = [
        f"{one.part.label}: {one.part.quantity}, going by {one.part.measure.basis}; {_extent(one.grid)}."
        for one in used
    ]
    for sheet, before in earlier.items():
        said += (
            sheet.notes if any(one.table.sheet is sheet for one in used) else [f"{sheet.label} was not used."]
        )
        sheet.notes = before
    return MortalityData.from_grids(
        grids, _name(used), sex, dict.fromkeys(said + notes + _receipt(used, stages))
    )


def _joined(series: list[Series], offers: Offers) -> Series:
    """One series from several that have the same ages in different years, as a sheet for each year has."""
    first, grids = series[0], [one.grid for one in series]
    if len(series) == 1:
        return first
    years = np.concatenate([grid.years for grid in grids])
    is_alike = (
        len({(*grid.ages, *grid.widths, context(one.part)) for one, grid in zip(series, grids, strict=True)})
        == 1
    )
    if len({*years}) < years.size or not is_alike:
        refuse_rivals([one.part for one in series], offers)
    whole = first.grid._replace(values=np.hstack([grid.values for grid in grids]), years=years)
    whole = without_gaps(whole.take(years=np.argsort(years)), first.part.label)
    return Series(first.part, first.table, first.cells[:0], whole, whole.values, first.date, 0)


def _extent(grid: Grid) -> str:
    last = age_label(grid.ages[-1], grid.widths[-1]).rpartition("-")[2]
    return f"ages {grid.ages[0]}-{last}, years {runs(grid.years.tolist())}"


def _aligned(grids: Grids, notes: list[str]) -> Grids:
    """Cut two grids to their common years and age groups. Narrower groups are added up, unless of rates."""
    one, other = grids.values()
    years = np.intersect1d(one.years, other.years)
    edges = [np.append(grid.ages, grid.ages[-1] + grid.widths[-1]) for grid in (one, other)]
    bounds = np.intersect1d(edges[0], edges[1])
    starts = {name: np.searchsorted(grid.ages, bounds) for name, grid in grids.items()}
    sizes = {name: np.diff(rows) for name, rows in starts.items()}
    kept = (np.minimum(*sizes.values()) == 1) & (sizes.get("rates", 1) == 1)
    extents = "; ".join(f"the {name} for {_extent(grid)}" for name, grid in grids.items())
    if not kept.any() or not years.size:
        raise InputError(
            f"The tables do not match: they have no {'age group' if years.size else 'year'} in common. "
            f"Found {extents}. Give tables that cover the same ages and years, in the same groups."
        )
    result = {}
    for name, grid in grids.items():
        values = grid.values[: starts[name][-1], np.isin(grid.years, years)]
        sums = np.where(kept[:, None], np.add.reduceat(values, starts[name][:-1]), np.nan)
        result[name] = Grid(sums, bounds[:-1].astype(np.int64), np.diff(bounds), years).take(inner(kept))
        if sizes[name][kept].max() > 1:
            notes.append(f"Narrower age groups of the {name} were added up to match the other table.")
    if len({_extent(grid) for grid in (one, other, result[name])}) > 1:
        notes.append(f"Found {extents}. What they share is used: {_extent(result[name])}.")
    return result


def _selected(grids: Grids, options: ReadOptions, subject: str, notes: list[str]) -> Grids:
    first = next(iter(grids.values()))
    ages, years = selected("age", first.ages, options.age), selected("year", first.years, options.year)
    known = ~np.isnan(sum(grid.values[ages] for grid in grids.values())).all(axis=0) & years
    if not known.any():
        raise InputError(f"{subject}: no cell has a number for {' and '.join(grids)}. Check the file.")
    for empty, fate in (
        (~inner(known), "at either end were dropped"),
        (inner(known) & ~known, "are missing"),
    ):
        if (empty & years).any():
            notes.append(f"Years with no data {fate}: {runs(first.years[empty & years].tolist())}.")
    grids = {name: grid.take(ages, inner(known) & years) for name, grid in grids.items()}
    require_no_gaps(next(iter(grids.values())), "The selection", "Select a run of ages and a run of years.")
    return grids


def _as_counts(grids: Grids, used: list[Series], notes: list[str]) -> Grids:
    if len(grids) == 1:
        notes.append("There are rates but no counts, so only models that need no counts can be fitted.")
        return grids
    axes, values = next(iter(grids.values())), {name: grid.values for name, grid in grids.items()}
    if "deaths" not in values:
        values["deaths"] = np.where(values["exposure"] == 0, 0, values["rates"] * values["exposure"])
        notes.append("Deaths are the rates times the exposure.")
    elif "exposure" not in values:
        unknown = (values["rates"] * values["deaths"]) == 0
        lived = values["deaths"] / np.where(unknown, np.nan, values["rates"])
        values["exposure"] = np.where(unknown, _from_neighbours(lived), lived)
        filled = f" In {unknown.sum():,} cells with no deaths, it was filled in from the neighbouring cells."
        notes.append(f"Exposure is the deaths divided by the rates.{filled * bool(unknown.any())}")
    if any(one.part.quantity == "exposure" and "initial" in words(context(one.part)) for one in used):
        values["exposure"] = np.maximum(values["exposure"] - values["deaths"] / 2, 0)
        notes.append("The exposure is initial, and was made central by taking off half the deaths.")
    return {name: axes._replace(values=values[name]) for name in ("deaths", "exposure")}


def _from_neighbours(lived: Array) -> Array:
    """Interpolate logs along the years of each age, and then between ages, but not beyond the oldest."""
    logs = pd.DataFrame(np.log(lived)).interpolate(axis=1, limit_direction="both")
    return np.exp(logs.interpolate(limit_direction="backward").to_numpy())


def _doubt_narrowed(used: list[Series], notes: list[str]) -> None:
    """Warn where the user picked some of the people in one table, and the other may be of them all."""
    for series in used:
        for label in series.table.narrowed:
            text = series.table.texts(label)[0]
            for other in (one.part for one in used if not (is_sex(label) and one.part.sex)):
                if not knows(other.table, text):
                    notes.append(
                        f"{WARNING}{series.part.label} was cut to {quote(text)}, but {other.label} does not "
                        "say that it is for those people alone. Check that it is."
                    )


def _receipt(used: list[Series], stages: dict[str, Grids]) -> list[str]:
    """The rows used, and the deaths that each stage loses. A stage's key is the reason."""
    lines: dict[str, float] = {}
    for block in dict.fromkeys(series.table.block for series in used):
        rows = np.count_nonzero(
            np.bincount(np.concatenate([one.table.rows for one in used if one.table.block is block]))
        )
        left_out = "left out as totals, notes, or of another sex, group or quantity"
        for what, count in (("read", len(block.cells)), (left_out, len(block.cells) - rows), ("used", rows)):
            key = f"Rows of {block.sheet.label} {what}"
            lines[key] = lines.get(key, 0) + count
    first, *_, last = stages.values()
    if "deaths" in last:
        counted = np.nansum(last["deaths"].values[last["exposure"].values > 0])
        if "deaths" in first:
            deaths = [one for one in used if one.part.quantity == "deaths"]
            totals = [np.nansum(grids["deaths"].values) for grids in stages.values()]
            scale = totals[0] / (sum(np.nansum(one.grid.values) for one in deaths) or 1)
            unknown = scale * sum(one.of_unknown_age for one in deaths)
            lines["Deaths in the file for these people"] = totals[0] + unknown
            reasons = ["as of unknown age", *[*stages][1:], "for lack of exposure"]
            losses = -np.diff([totals[0] + unknown, *totals, counted])
            lines |= {f"Deaths left out {why}": lost for why, lost in zip(reasons, losses, strict=True)}
        lines["Deaths counted"] = counted
        lines["Person-years counted"] = np.nansum(last["exposure"].values[~np.isnan(last["deaths"].values)])
    return [receipt(what, total) for what, total in lines.items() if abs(total) > 0.005]


def _name(used: list[Series]) -> str:
    found = [(kind, place) for series in used for kind, place in series.part.places.items()]
    if found:
        return min(found, key=lambda pair: (pair[0] != "title", pair[0] == "file name"))[1].rpartition(": ")[
            2
        ]
    files = {series.table.sheet.file for series in used}
    return files.pop().partition(".")[0] if len(files) == 1 else ""
