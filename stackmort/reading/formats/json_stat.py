"""JSON-stat: a dataset of version 2, a collection with its datasets inside, or a bundle of version 1."""

import json
import re
from typing import Any

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_DIMENSIONS, MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.reading.formats.cubes import Dimension, cube_sheet, cube_size, is_known
from stackmort.reading.formats.text import decode
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.sheet import NotATableError, Sheet, cell_text, opening
from stackmort.reading.values.numbers import is_placeholder


def is_json(content: bytes) -> bool:
    """Whether a file starts as a JSON object does."""
    return (
        re.match(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*\{\s*"', content[:1000].replace(b"\0", b""))
        is not None
    )


def read_json_stat(label: str, content: bytes, wanted: Wanted, encoding: str | None) -> list[Sheet]:
    """A sheet for each dataset. Links to other files are not followed."""
    require_within(MAX_ROWS, content.count(b"[") + content.count(b"{"), label, "lists")
    text, notes = decode(label, content, encoding)
    with opening(label, "JSON-stat", AttributeError, TypeError):
        datasets = _datasets(json.loads(text))
        if not datasets:
            raise NotATableError(
                f"{label} is JSON, but holds no JSON-stat dataset with dimensions and values. Download it as "
                "JSON-stat, PC-Axis or CSV."
            )
        if len(datasets) == 1:
            sheets = [_sheet(label, *datasets.values())]
        else:
            sheets = []
            for name in wanted.among(label, list(datasets)):
                sheets.append(_sheet(f"{label}::{name}", datasets[name]))
                sheets[-1].name = name
                require_within(MAX_TABLE_CELLS, sum(sheet.cells.size for sheet in sheets), label, "cells")
    sheets[0].notes += notes
    return sheets


def _datasets(document: dict[str, Any]) -> dict[str, Any]:
    if _is_dataset(document):
        return {"": document}
    if document.get("class") == "collection":
        items = document.get("link", {}).get("item", [])
        names = [str(item.get("label") or "") for item in items]
        if len(set(names) - {""}) < len(names):
            names = [f"{number} {name}".strip() for number, name in enumerate(names, start=1)]
        document = dict(zip(names, items, strict=True))
    return {name: item for name, item in document.items() if _is_dataset(item)}


def _is_dataset(item: object) -> bool:
    return isinstance(item, dict) and "value" in item and isinstance(item.get("dimension"), dict)


def _sheet(label: str, dataset: dict[str, Any]) -> Sheet:
    described = dataset["dimension"]
    # Version 1 keeps the order, the sizes and the roles among the dimensions.
    layout = dataset if "id" in dataset and "size" in dataset else described
    require_within(MAX_DIMENSIONS, len(layout["id"]), label, "dimensions")
    times = (layout.get("role") or {}).get("time") or []
    dimensions = [_dimension(code, described[code], is_time=code in times) for code in layout["id"]]
    # Some offices leave a dimension with one label out of the sizes.
    sizes = [len(dimension.labels) for dimension in dimensions], [int(size) for size in layout["size"]]
    if [size for size in sizes[0] if size != 1] != [size for size in sizes[1] if size != 1]:
        raise ValueError("its sizes are not those of its dimensions")
    size, given = cube_size(label, dimensions), dataset["value"]
    if isinstance(given, dict):
        values = [""] * size
        for position, value in given.items():
            if not 0 <= int(position) < size:
                raise ValueError(f"it has a value at position {position}, outside its dimensions")
            values[int(position)] = cell_text(value)
    else:
        values = [cell_text(value) for value in given]
    status = dataset.get("status")
    values = [value or _reason_for_absence(status, position) for position, value in enumerate(values)]
    sheet = cube_sheet(label, str(dataset.get("label") or ""), dimensions, values)
    sheet.dash_is_nil = True
    return sheet


def _reason_for_absence(status: Any, position: int) -> str:
    """The sign that a value's status puts in its place. As in PC-Axis, a dash is nil."""
    if isinstance(status, dict):
        status = status.get(str(position))
    elif isinstance(status, list) and status:
        status = status[position if len(status) > 1 else 0]
    return status if isinstance(status, str) and is_placeholder(status) else ""


def _dimension(code: str, described: dict[str, Any], *, is_time: bool) -> Dimension:
    category = described["category"]
    labels = category.get("label") or {}
    index = category.get("index") or list(labels)
    if isinstance(index, dict):
        if sorted(map(int, index.values())) != list(range(len(index))):
            raise ValueError(f"the positions in {code} skip or repeat")
        index = sorted(index, key=lambda key: int(category["index"][key]))
    name = str(described.get("label") or code)
    if is_known(code) and not is_known(name):
        name = code
    if is_time and not vocabulary.YEAR.within(name):
        name += " (year)"
    units = [(category.get("unit") or {}).get(key) or {} for key in index]
    references = (described.get("extension") or {}).get("refperiod") or {}
    extras = {
        "unit": [_unit(unit) for unit in units],
        "reference": [
            str(references.get(key) or "") if isinstance(references, dict) else "" for key in index
        ],
    }
    return Dimension(name, [str(labels.get(key, key)) for key in index], extras)


def _unit(unit: dict[str, Any]) -> str:
    name = str(unit.get("label") or unit.get("base") or "")
    power = int(unit.get("multiplier") or 0)
    return f"{name} (times 10^{power})" if power else name
