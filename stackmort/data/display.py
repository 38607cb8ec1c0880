"""Summaries of data for a terminal and a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from stackmort.data.ages import age_label

#: `MortalityData`, which cannot be imported here since it shows these summaries itself.
Described = Any


def age_range(data: Described) -> str:
    """The ages covered, such as ``0-110+`` or ``60-89 in 6 groups``."""
    first, last, width = data.ages[0], data.ages[-1], data.age_widths[-1]
    if data.ages.size == 1:
        return age_label(last, width)
    end = f"{last}+" if np.isinf(width) else f"{last + width - 1:g}"
    grouped = (np.isfinite(data.age_widths) & (data.age_widths > 1)).any()
    return f"{first}-{end}" + (f" in {data.ages.size} groups" if grouped else "")


def year_range(data: Described) -> str:
    """The years covered, such as ``1950-2019``."""
    return "-".join(map(str, sorted({data.years[0], data.years[-1]})))


def facts(data: Described) -> list[tuple[str, str]]:
    """What to know about a data set, as (heading, value)."""
    rows = {
        "Population": data.name or "not named",
        "Sex": data.sex or "not stated",
        "Ages": age_range(data),
        "Years": year_range(data),
    }
    if data.has_counts:
        used = data.observed.values
        rows["Deaths"] = f"{data.deaths.values[used].sum():,.0f}"
        rows["Exposure"] = f"{data.exposure.values[used].sum():,.0f} person-years"
    else:
        rows["Counts"] = "none, only rates"
    unused = np.isnan(data.rates.values)
    rows["Cells"] = f"{unused.size:,}, of which {unused.sum():,} are missing or have nobody in them"
    return list(rows.items())


def html_table(caption: str, rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """A table with every piece of text escaped."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "".join(f'<{tag} style="text-align:left">{escape(str(cell))}</{tag}>' for cell in cells)

    head = f"<thead><tr>{line(header, 'th')}</tr></thead>" if header else ""
    body = "".join(f"<tr>{line(row[:1], 'th')}{line(row[1:], 'td')}</tr>" for row in rows)
    return f"<table><caption>{escape(caption)}</caption>{head}<tbody>{body}</tbody></table>"
