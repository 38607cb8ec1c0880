"""JSON-stat: a dataset of version 2, a collection with its datasets inside, or a bundle of version 1."""

import json
import re
from itertools import cycle
from typing import Any

from stackmort.data.limits import MAX_DIMENSIONS, MAX_ROWS, require_within
from stackmort.reading.formats.cubes import Dimension, as_time, cube_sheet, cube_size, is_known
from stackmort.reading.formats.text import decode, opening_words
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.sheet import NotATableError, Sheet, opening
from stackmort.reading.values.numbers import is_placeholder


def is_json(content: bytes) -> bool:
    """Whether a file starts as a JSON object does."""
    return bool(re.match(r'\{\s*"', opening_words(content)))


def read_json_stat(label: str, content: bytes, wanted: Wanted, encoding: str | None) -> list[Sheet]:
    """A sheet for each dataset. Links to other files are not followed."""
    require_within(MAX_ROWS, content.count(b"[") + content.count(b"{"), label, "lists")
    text, notes = decode(label, content, encoding)
    with opening(label, "JSON-stat", AttributeError, TypeError):
        # To leave out the members that are null lets `get` give its default for those too.
        document = json.loads(text, object_hook=lambda item: {k: v for k, v in item.items() if v is not None})
        items = {"": document.pop("dataset", document)} | document
        for number, item in enumerate(document.get("link", {}).get("item", []), start=1):
            items[f"{number} {item.get('label', '')}".strip()] = item
        datasets = [name for name, item in items.items() if isinstance(item, dict) and "dimension" in item]
        if not datasets:
            raise NotATableError(
                f"{label} is JSON, but holds no JSON-stat dataset with dimensions and values. Download it as "
                "JSON-stat, PC-Axis or CSV."
            )
        return wanted.sheets(label, datasets, lambda label, name: _sheet(label, items[name], notes))


def _sheet(label: str, dataset: Any, notes: list[str]) -> Sheet:
    described = dataset["dimension"]
    # Version 1 keeps the order, the sizes and the roles among the dimensions.
    layout = dataset if "size" in dataset else described
    require_within(MAX_DIMENSIONS, len(layout["id"]), label, "dimensions")
    times = layout.get("role", {}).get("time", [])
    dimensions = [_dimension(code, described[code], times) for code in layout["id"]]
    # Some offices leave a dimension with one label out of the sizes.
    sizes = [int(size) for size in layout["size"] if int(size) != 1]
    if sizes != [len(side.labels) for side in dimensions if side.labels[1:]]:
        raise ValueError("its sizes are not those of its dimensions")
    size = cube_size(label, dimensions)
    # A status such as a dash or two dots says why there is no value.
    statuses = cycle(_listed(dataset.get("status") or "", size))
    values = [
        status if value is None and is_placeholder(str(status)) else value
        for value, status in zip(_listed(dataset["value"], size), statuses, strict=False)
    ]
    sheet = cube_sheet(label, dataset.get("label", ""), dimensions, values)
    sheet.dash_is_nil, sheet.notes = True, [*notes]
    return sheet


def _listed(given: Any, size: int) -> list[Any]:
    """Values or statuses, which may be a list, an object by position, or one for all."""
    if not isinstance(given, dict):
        return given if isinstance(given, list) else [given]
    listed = [given.pop(str(position), None) for position in range(size)]
    if given:
        raise ValueError("it has a value outside its dimensions")
    return listed


def _dimension(code: str, described: Any, times: list[str]) -> Dimension:
    category = described["category"]
    labels = category.get("label", {})
    keys = category.get("index") or list(labels)
    if isinstance(keys, dict):
        keys = _listed({str(int(position)): key for key, position in keys.items()}, len(keys))
    name = described.get("label") or code
    name = code if is_known(code) and not is_known(name) else name
    days = described.get("extension", {}).get("refperiod", {})
    return Dimension(
        as_time(name) if code in times else name,
        [str(labels.get(key, key)) for key in keys],
        [_unit(category.get("unit", {}).get(key, {})) for key in keys],
        [days.get(key, "") for key in keys],
    )


def _unit(unit: Any) -> str:
    name = unit.get("label") or unit.get("base", "")
    power = int(unit.get("multiplier") or 0)
    return f"{name} (times 10^{power})" if power else name
