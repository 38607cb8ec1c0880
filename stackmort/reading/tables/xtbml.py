"""Reading the Society of Actuaries' database of tables: XTbML, and the same laid out as CSV or Excel."""

import re
from os import PathLike
from xml.etree.ElementTree import Element, SubElement, fromstring

import numpy as np
import pandas as pd

from stackmort.data.limits import require_within
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.block import find_name
from stackmort.reading.formats.text import opening_words
from stackmort.reading.opening import Source, file_content, only_match, open_sheets
from stackmort.reading.options import ReadOptions, option
from stackmort.reading.sheet import Sheet, opening
from stackmort.reading.values.numbers import small_number
from stackmort.runtime.files import expand

MAX_XML_BYTES = 10_000_000
NOT_A_BASE = "Give a table of q, the probability of dying within a year, by age."
NOT_A_SCALE = "Give the share by which q falls each year, by age or by age and year."
_MORTALITY = re.compile(r"(?i)mortality|life table|group life|\bCSO\b")
_FACTORS = re.compile(r"(?i)^\W*(scale|factors)\b|\b(scale|factors)\W*$")
_SCALE = re.compile(r"(?i)\bscale|improvement")


def open_table(source: Source, options: ReadOptions) -> tuple[str, Element | None, list[Sheet]]:
    """A source's label, its XTbML if it is from the database, and otherwise its sheets."""
    if isinstance(source, str | PathLike) and "::" not in str(source):
        content = file_content(path := expand(only_match(source)))
        if opening_words(content).startswith("<"):
            if options.cells or options.columns or options.where:
                raise InputError(
                    f"{path.name} is XML, which has no cells or columns. Use --table-name alone."
                )
            return path.name, _parsed(path.name, content), []
    first, *others = sheets = open_sheets(source, options)
    is_export = not others and {"Table Name:", "Row\\Column"} <= {*first.cells[:, 0]}
    return first.label, _from_export(first) if is_export else None, sheets


def table_in(label: str, root: Element, dims: list[str], name: str) -> tuple[str, pd.Series, str]:
    """The title, the values and the remarks of the one base table, or with two `dims` of the one scale."""
    title = _text(root, "*/TableName") or label
    kind = _text(root, "*/ContentType")
    remedy, is_right = (NOT_A_SCALE, _SCALE) if dims[1:] else (NOT_A_BASE, _MORTALITY)
    if kind and not is_right.search(kind):
        held = "an improvement scale" if _SCALE.search(kind) else f"a table of {quote(kind)}"
        wanted = "an improvement scale" if dims[1:] else "of all deaths"
        raise InputError(f"{label} is {held}, and not {wanted}. {remedy}")
    if _FACTORS.search(title) and not dims[1:]:
        raise InputError(f"{label} holds factors to apply to a table, {quote(title)}. {remedy}")
    tables = [table for table in root.iterfind("Table") if sorted(_axes(table)) in (["age"], dims)]
    if not tables:
        raise InputError(f"{label} has no XTbML table by {' or by age and '.join(dims)} alone. {remedy}")
    if {_text(table, "*/AxisDef/Increment") for table in tables} - {"", "0", "1"}:
        raise InputError(f"{label} is abridged to age groups. Give a table with every single age.")
    descriptions = [_text(table, "*/TableDescription") for table in tables]
    own = descriptions[index := _choose(label, descriptions, name)]
    remarks = "\n".join([title, own, _text(root, "*/TableDescription"), kind])
    return own if name and tables[1:] else title, _values(label, tables[index]), remarks


def _choose(label: str, descriptions: list[str], name: str) -> int:
    """The position of the table with a number or some words. By default it is that of the ultimate rates."""
    numbered = [f"{number}: ...{text[-50:]}" for number, text in enumerate(descriptions, start=1)]
    if not name:
        # A select table with one year of selection is also by age alone.
        merits = [("ultimate age" in x.lower(), "minimum select age" not in x.lower()) for x in descriptions]
        best = max(merits)
        chosen = [index for index, merit in enumerate(merits) if merit == best]
    else:
        chosen = find_name(name, [text.partition(":")[0] for text in numbered]) or find_name(
            name, descriptions
        )
    if len(chosen) != 1:
        raise InputError(
            f"{label} holds these tables: {listing(numbered)}. Choose one by its number or by words from its "
            f"name, as with {option('table_name', str(len(numbered)))}."
        )
    return chosen[0]


def _axes(table: Element) -> list[str]:
    """The axes along which values vary. Ultimate rates may have one of duration, with a single value."""
    axes = table.findall("*/AxisDef")
    varying = [axis for axis in axes if _text(axis, "MinScaleValue") != _text(axis, "MaxScaleValue")]
    names = [_text(axis, "AxisName") or axis.get("id", "") for axis in varying or axes]
    return [name.lower().removeprefix("attained ") for name in names]


def _values(label: str, table: Element) -> pd.Series:
    """A table's values, by age or by age and year."""
    if small_number(scaling := _text(table, "*/ScalingFactor") or "0") != 0:
        raise InputError(f"{label} has the ScalingFactor {quote(scaling)}, and only tables with 0 are read.")
    axes, keys, values = _axes(table), [], []
    for outer in table.iterfind("Values/Axis"):
        for cell in outer.iter("Y"):
            # With one axis, an export has its ages outside, and XTbML has them inside.
            keys.append([*filter(None, [outer.get("t"), cell.get("t")]), "", ""][: len(axes)])
            values.append(small_number(cell.text or ""))
            if values[-1] == np.inf:
                raise InputError(f"{label} gives {quote(cell.text)} at {listing(keys[-1])}. Give a number.")
    return pd.Series(values, pd.MultiIndex.from_tuples(keys, names=axes)).reorder_levels(sorted(axes))


def _from_export(sheet: Sheet) -> Element:
    """The XTbML of an export, which has a row for each tag, and then the values under ``Row\\Column``."""
    root = table = Element("XTbML")
    about, across = SubElement(root, "ContentClassification"), None
    for first, *rest in sheet.cells:
        tag = re.sub(r".*->|[\s:]", "", first)
        if tag == "Table#":
            about = SubElement(table := SubElement(root, "Table"), "MetaData")
            across = None
        elif first == "Row\\Column":
            across = [*filter(None, rest)]
        elif across:
            row = SubElement(SubElement(table, "Values"), "Axis", t=first)
            for key, text in zip(across, rest, strict=False):
                SubElement(row, "Y", t=key).text = text
        elif "->" in first:
            axes = about.findall("AxisDef") or [SubElement(about, "AxisDef") for text in rest if text]
            for axis, text in zip(axes, rest, strict=False):
                SubElement(axis, tag).text = text
        else:
            SubElement(about, tag).text = " ".join(rest)
    return root


def _parsed(label: str, content: bytes) -> Element:
    """The XML without namespaces. Declarations could make it grow without end, or name other files."""
    require_within(MAX_XML_BYTES, len(content), label, "bytes")
    if re.search(rb"<!(ENTITY|ATTLIST)", content.replace(b"\0", b"")):
        raise InputError(f"{label} has a DOCTYPE with declarations. Give the table as it was published.")
    with opening(label, "XML"):
        root = fromstring(content.lstrip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _text(element: Element, path: str) -> str:
    return " ".join(element.findtext(path, "").split())
