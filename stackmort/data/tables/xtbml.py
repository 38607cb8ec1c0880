"""Reading XTbML, the format of the Society of Actuaries' database of tables."""

import re
from typing import NoReturn
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from stackmort.data.limits import require_within
from stackmort.data.readers.fields import small_number
from stackmort.data.readers.options import option
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError

MAX_XML_BYTES = 10_000_000
NOT_A_BASE = "Give a table of q, the probability of dying within a year, by age."

SCALE_CODE = "22"
#: The kinds of mortality table whose names lack that word: life table, group life, and CSO/CET.
_MORTALITY_CODES = ("57", "83", "85")


def is_xml(content: bytes) -> bool:
    return re.match(rb"[\s\xef\xbb\xbf\xff\xfe]*<", content[:200].replace(b"\0", b"")) is not None


def read_xtbml(label: str, content: bytes, name: str | None) -> tuple[list[int], list[float], str]:
    """The ages, the values and the title of the file's one table by age alone, or of that with `name`."""
    root = _parse(label, content)
    title = _text(root, "ContentClassification/TableName") or label
    kind = root.find("ContentClassification/ContentType")
    code, content_type = ("", "") if kind is None else (kind.get("tc", ""), _text(kind, "."))
    if code == SCALE_CODE or {"scale", "improvement"} & set(words(content_type)):
        raise InputError(
            f"{label} is an improvement scale, {quote(title)}, and not a base table. {NOT_A_BASE}"
        )
    if {"scale", "factors"} & set(words(title)[:1] + words(title)[-1:]):
        raise InputError(f"{label} holds factors to apply to a table, {quote(title)}. {NOT_A_BASE}")
    if content_type and code not in _MORTALITY_CODES and "mortality" not in words(content_type):
        raise InputError(f"{label} is a table of {quote(content_type)}, and not of all deaths. {NOT_A_BASE}")

    table, is_one_of_several = _choose(label, root.findall("Table"), name)
    if small_number(scaling := _text(table, "MetaData/ScalingFactor") or "0") != 0:
        raise InputError(f"{label} has the ScalingFactor {quote(scaling)}. Give plain probabilities, with 0.")
    ages, values = [], []
    for cell in table.iterfind("Values/Axis/Y"):
        age, text = cell.get("t", "").strip(), _text(cell, ".")
        if not re.fullmatch("[0-9]{1,3}", age) or (value := small_number(text)) == float("inf"):
            raise InputError(f"{label} gives {quote(text)} at age {quote(age)}. Both must be numbers.")
        ages.append(int(age))
        values.append(value)
    return ages, values, _description(table) if is_one_of_several else title


def _parse(label: str, content: bytes) -> Element:
    """Entities and outside files can only be declared in a DOCTYPE, so parsing stops at one."""

    def refuse(*_: object) -> NoReturn:
        raise InputError(f"{label} has a DOCTYPE, which XTbML does not use and which is not read. Remove it.")

    require_within(MAX_XML_BYTES, len(content), label, "bytes")
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler, parser.CharacterDataHandler = builder.end, builder.data
    try:
        parser.Parse(content.lstrip(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise InputError(f"{label} is not well-formed XML ({error}). Save or download it again.") from None
    if (root := builder.close()).tag != "XTbML":
        raise InputError(f"{label} is XML, but it starts with {quote(root.tag)}. Give XTbML, CSV or Excel.")
    return root


def _choose(label: str, tables: list[Element], name: str | None) -> tuple[Element, bool]:
    by_age = [
        table for table in tables if _axes(table) == ["age"] and table.find("Values/Axis/Y") is not None
    ]
    if not by_age:
        axes = " and ".join(_axes(tables[0])) if tables else ""
        held = f"its values are by {quote(axes)}" if axes not in ("", "age") else "it has no values"
        raise InputError(f"{label} has no table by age alone, nor ultimate rates: {held}. {NOT_A_BASE}")
    if any(_text(table, "MetaData/AxisDef/Increment") not in ("", "0", "1") for table in by_age):
        raise InputError(f"{label} is abridged to age groups. Give a table with every single age.")
    if name is not None:
        chosen = [
            table
            for number, table in enumerate(by_age, start=1)
            if name == str(number)
            or (not name.isdigit() and set(words(name)) <= set(words(_description(table))))
        ]
    else:
        # A select table with one year of selection is also by age alone.
        chosen = [
            table for table in by_age if "minimum select age" not in _description(table).lower()
        ] or by_age
        chosen = [table for table in by_age if "ultimate age" in _description(table).lower()] or chosen
    if len(chosen) != 1:
        names = listing(f"{number}: ...{_description(table)[-50:]}" for number, table in enumerate(by_age, 1))
        raise InputError(
            f"{label} holds these tables: {names}. Choose one by its number or by words from its name, as "
            f"with {option('table_name', str(len(by_age)))}."
        )
    return chosen[0], name is not None and len(by_age) > 1


def _axes(table: Element) -> list[str]:
    """The axes along which values vary. Ultimate rates may have one of duration, with a single value."""
    axes = table.findall("MetaData/AxisDef")
    varying = [axis for axis in axes if _text(axis, "MinScaleValue") != _text(axis, "MaxScaleValue")]
    names = [(_text(axis, "AxisName") or axis.get("id", "")).lower() for axis in varying or axes]
    return ["age" if name == "attained age" else name for name in names]


def _description(table: Element) -> str:
    return _text(table, "MetaData/TableDescription")


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())
