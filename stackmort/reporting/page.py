"""What every report is made with: the templates, their number formats, and charts that live in the page."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import jinja2

from stackmort.data import words
from stackmort.reporting import svg
from stackmort.reporting.chart import Chart
from stackmort.version import __version__


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("stackmort.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # A run fills a template about once, so optimising it costs more than it saves.
    )
    environment.filters.update(number=number, percent=percent, runs=runs, tabled=tabled, source=source)
    return environment


def render(template: str, **context: Any) -> str:
    """Fill a template. Every value is escaped, and a name that is not given is an error."""
    return _environment().get_template(template).render(version=__version__, **context)


def source(chart: Chart) -> str:
    """A chart as the address of an image that can neither run a script nor load anything."""
    return svg.address("svg+xml", render("chart.svg", **svg.layout(chart)).encode(errors="replace"))


def number(value: float | None, digits: int = 2, sign: str = "-") -> str:
    """A number with a true minus sign, or a dash where there is none."""
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    return f"{value:{sign}z,.{digits}f}".replace("-", "\N{MINUS SIGN}")


def percent(share: float, digits: int = 0) -> str:
    """A share, never rounded to a 0% or a 100% that it is not, unless it is within 1e-6 of them."""
    if math.isnan(share):
        return number(share)
    if 1e-6 < share < 0.005 and not digits:
        return "<1%"
    return ">99%" if 0.995 < share < 1 - 1e-6 and not digits else f"{share:.{digits}%}"


def runs(years: Iterable[int]) -> str:
    """Years in words, with neighbours joined by a dash."""
    return words.runs(sorted(set(years))).replace("-", "\N{EN DASH}")


def tabled(years: Sequence[int]) -> list[int]:
    """The years of a forecast that a table has room for."""
    step = next(step for step in (1, 5, 10, 25) if len(years) <= 12 * step)
    return [year for year in years if year % step == 0 or year in (years[0], years[-1])]
