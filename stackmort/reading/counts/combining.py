"""From the parts of all the files to MortalityData."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data.ages import age_label
from stackmort.data.grid import Grid, require_no_gaps
from stackmort.data.mortality_data import MortalityData, selected
from stackmort.data.words import runs, words
from stackmort.errors import InputError
from stackmort.reading.counts import consistency, plausibility
from stackmort.reading.counts.pairing import (
    BOTH,
    Groups,
    Offers,
    choose_people,
    choose_quantities,
    require_both_sexes,
)
from stackmort.reading.counts.part import Part, names_of
from stackmort.reading.counts.series import Extract, extract, joined
from stackmort.reading.counts.timing import over_the_year
from stackmort.reading.labelling import places
from stackmort.reading.options import receipt
from stackmort.reading.sheet import inner, union

Grids = dict[str, Grid]

_LOSSES = (
    "Deaths left out as of unknown age",
    "Deaths left out at ages or years that the other table lacks",
    "Deaths left out as outside the ages and years that are kept",
    "Deaths left out for lack of exposure",
)


def combine(parts: list[Part], sexes: Sequence[str | None]) -> list[MortalityData]:
    """Take deaths and exposure, or rates alone, for each sex from the parts, and check them."""
    offers = choose_quantities(parts)
    for some in offers.values() if {*sexes} >= BOTH else ():
        require_both_sexes(some)
    return [_population(parts, offers, sex) for sex in sexes]


def _population(every: list[Part], offers: Offers, asked: str | None) -> MortalityData:
    # What is assumed of one sex's numbers is no note for the other's.
    earlier = {part.sheet: part.sheet.notes for part in every}
    notes = list[str]()
    for sheet in earlier:
        sheet.notes = notes
    sex, chosen = choose_people(offers, asked)
    read, used = _read(chosen, notes)
    consistency.require_same_people(used)
    shared = _aligned(read, notes)
    given = _selected(shared, used, notes)
    grids = _as_counts(given, used[-1], notes)
    if used[0].options.check:
        plausibility.check(grids, given, used)
    if "deaths" in grids:
        consistency.settle_empty_cells(grids, used)
    said = [f"{one}: {one.quantity}, going by {one.basis}; {_extent(one.grid)}." for one in used]
    for sheet, before in earlier.items():
        sheet.notes = before
        said += before if any(one.sheet is sheet for one in used) else [f"{sheet.label} was not used."]
    spare = filter(None, (part.quantity for part in every if part.quantity not in offers))
    said += [f"Not used, as {' and '.join(offers)} are given: the {quantity}." for quantity in spare]
    notes += _receipt(used, [read, shared, grids])
    return MortalityData.from_grids(grids, _name(used), sex or None, dict.fromkeys(said + notes))


def _read(chosen: dict[str, Groups], notes: list[str]) -> tuple[Grids, list[Extract]]:
    """The grid of each quantity, with a population as the exposure; and what each was made of."""
    grids, used = {}, []
    for quantity, groups in chosen.items():
        partners = [part for name in chosen if name != quantity for part in chain(*chosen[name])]
        added = {}
        for parts in groups:
            used += (extracts := [extract(part, partners) for part in parts])
            added[f"{parts[0].sex}s"] = over_the_year(joined(extracts, partners))
        grid, *others = _aligned(added, notes).values()
        for other in others:
            grid.values[:] += other.values
            parts[0].note("males and females were added up.")
        grids[quantity.replace("population", "exposure")] = grid
    return grids, used


def _extent(grid: Grid) -> str:
    last = age_label(grid.ages[-1], grid.widths[-1]).rpartition("-")[2]
    return f"ages {grid.ages[0]}-{last}, years {runs(grid.years.tolist())}"


def _aligned(grids: Grids, notes: list[str]) -> Grids:
    """Cut two grids to their common years and age groups. Narrower groups are added up, unless of rates."""
    if len(grids) == 1:
        return grids
    one, other = grids.values()
    years = np.intersect1d(one.years, other.years)
    bounds = np.intersect1d(
        [one.ages[0], *one.ages + one.widths], [other.ages[0], *other.ages + other.widths]
    )
    starts = {name: grid.ages.searchsorted(bounds) for name, grid in grids.items()}
    kept = np.diff(starts.get("rates", range(bounds.size))) == 1
    found = "; ".join(f"the {name} for {_extent(grid)}" for name, grid in grids.items())
    if not (kept.any() and years.size):
        raise InputError(
            f"The tables do not match: they have no {'age group' if years.size else 'year'} in common. "
            f"Found {found}. Give tables that cover the same ages and years, in the same groups."
        )
    result = {}
    for name, grid in grids.items():
        sums = np.add.reduceat(grid.values[: starts[name][-1], np.isin(grid.years, years)], starts[name][:-1])
        sums[~kept] = np.nan
        result[name] = shared = Grid(sums, bounds[:-1].astype(int), np.diff(bounds), years).take(inner(kept))
        if shared.values.shape != grid.values.shape:
            notes.append(
                f"Found {found}. What they share is used, with any narrower age groups added up: "
                f"{_extent(shared)}."
            )
    return result


def _selected(grids: Grids, used: list[Extract], notes: list[str]) -> Grids:
    """The ages and years that the user asks for, without empty years at either end."""
    first, options = next(iter(grids.values())), used[0].options
    ages = selected("age", first.ages, options.age)
    years = selected("year", first.years, options.year)
    known = np.any(sum(grid.values[ages] for grid in grids.values()) >= 0, axis=0) & years
    if not known.any():
        raise InputError(f"{names_of(used)}: no cell has a number for {' and '.join(grids)}. Check the file.")
    if empty := runs(first.years[years & ~known].tolist()):
        notes.append(f"Years with no data are dropped at either end, and otherwise missing: {empty}.")
    years &= inner(known)
    if not (ages.all() and years.all()):
        require_no_gaps(first.take(ages, years), "The selection", "Select a run of ages and a run of years.")
    return {name: grid.take(ages, years) for name, grid in grids.items()}


def _as_counts(grids: Grids, last: Extract, notes: list[str]) -> Grids:
    """Deaths and central exposure from any two quantities. `last` is one of the second's series."""
    if len(grids) == 1:
        notes.append("There are rates but no counts, so only models that need no counts can be fitted.")
        return grids
    axes, other = grids.values()
    deaths, exposure = axes.values, other.values
    if "deaths" not in grids:
        deaths = np.where(exposure == 0, 0, grids["rates"].values * exposure)
        notes.append("Deaths are the rates times the exposure.")
    elif "exposure" not in grids:
        unknown = deaths * grids["rates"].values == 0
        lived = deaths / np.where(unknown, np.nan, grids["rates"].values)
        # Logs are interpolated along the years of each age, and then between ages, but not beyond the oldest.
        logs = pd.DataFrame(np.log(lived)).interpolate(axis=1, limit_direction="both")
        exposure = np.where(unknown, np.exp(logs.interpolate(limit_direction="backward")), lived)
        notes.append(
            f"Exposure is the deaths divided by the rates. In {unknown.sum():,} cells with no deaths, it was "
            "filled in from the neighbouring cells."
        )
    if last.quantity == "exposure" and "initial" in words(last.about):
        exposure = np.maximum(exposure - deaths / 2, 0)
        notes.append("The exposure is initial, and was made central by taking off half the deaths.")
    return {"deaths": axes._replace(values=deaths), "exposure": axes._replace(values=exposure)}


def _receipt(used: list[Extract], stages: list[Grids]) -> list[str]:
    """The rows used, and the deaths as they were read, once aligned, once selected, and as counted."""
    lines: dict[str, Any] = defaultdict(int)
    for block in dict.fromkeys(one.block for one in used):
        rows = union(one.rows for one in used if one.block is block).size
        left_out = "left out as totals, notes, or of another sex, group or quantity"
        for what, count in {
            "read": block.lines.size,
            left_out: block.lines.size - rows,
            "used": rows,
        }.items():
            lines[f"Rows of {block.sheet.label} {what}"] += count
    totals = [np.nansum(grids["deaths"].values) for grids in stages if "deaths" in grids]
    if totals:
        deaths, exposure = (grid.values for grid in stages[-1].values())
        counted = np.nansum(deaths[exposure > 0])
        if totals[1:]:
            in_file = totals[0] + sum(one.of_unknown_age for one in used if one.quantity == "deaths")
            lines["Deaths in the file for these people"] = in_file
            lines.update(zip(_LOSSES, -np.diff([in_file, *totals, counted]), strict=True))
        lines["Deaths counted"] = counted
        lines["Person-years counted"] = np.nansum(exposure[deaths >= 0])
    return [receipt(what, total) for what, total in lines.items() if abs(total) > 0.005]


def _name(used: list[Extract]) -> str:
    """The place that the best evidence names, or else the name of the only file."""
    found = [pair for one in used for pair in places(one).items()]
    if found:
        _, place = min(found, key=lambda pair: (pair[0] != "title", pair[0] == "file name"))
        return place.rpartition(": ")[2]
    return used[0].sheet.file.partition(".")[0] * all(one.sheet.file == used[0].sheet.file for one in used)
