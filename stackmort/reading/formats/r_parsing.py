"""From the bytes of an R data file to Python objects. No R code is run."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data.limits import MAX_GRID_CELLS, require_within


def load_objects(label: str, content: bytes) -> dict[str, Any]:
    """The objects of an uncompressed ``.rda`` file by name, or that of an ``.rds`` file with no name."""
    import rdata

    def bounded(expand: Any) -> Any:
        # R stores 1:n as three numbers, so a tiny file can ask for any amount of memory.
        def expand_if_small(state: Any) -> Any:
            require_within(MAX_GRID_CELLS, int(state.value[0]), label, "numbers in one sequence")
            return expand(state)

        return expand_if_small

    expanders = {
        name: bounded(expand) if name.startswith(b"compact") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    named = content.startswith(b"RD")
    with warnings.catch_warnings():
        # rdata warns of each class that it has no constructor for, and returns the plain list that we want.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(
            content, extension=".rda" if named else ".rds", altrep_constructor_dict=expanders
        )
        _simplify_shapes(parsed.object)
        converter = rdata.conversion.SimpleConverter(
            {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _times},
            default_encoding=parsed.extra.encoding or "utf-8",
        )
        if not named:
            return {"": converter.convert(parsed.object)}
        objects: dict[str, Any] = {}
        for tag, value in _pairs(parsed.object):
            objects[name := str(converter.convert(tag))] = None
            # A saved workspace also holds fitted models and the like, which need not be understood.
            with suppress(Exception):
                objects[name] = converter.convert(value)
        return objects


def _dates(days: Any, _: Any) -> Any:
    """R counts days from 1970. As bare numbers they would pass for a spreadsheet's, which start in 1900."""
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
        known = np.isfinite(days := np.floor(floats(days)))
    return np.where(known, np.where(known, days, 0).astype(int).astype("datetime64[D]").astype(str), "")


def _times(seconds: Any, attributes: Any) -> Any:
    """The day of each moment, in its own time zone."""
    moments = pd.to_datetime(floats(seconds).round(), unit="s", utc=True)
    if zone := str(np.ravel(attributes.get("tzone", ""))[0]):
        moments = moments.tz_convert(zone)
    elif pd.Series(moments.time).nunique() <= 3:
        # Local midnights, saved without their zone. East of Greenwich they fall late on the day before.
        moments += pd.Timedelta(hours=11, minutes=59)
    return np.array(moments.strftime("%Y-%m-%d").fillna(""), dtype=str)


def floats(array: Any) -> Any:
    """The numbers of an R vector or array, with NaN for NA."""
    return np.ma.filled(np.ma.array(getattr(array, "values", array), dtype=float), np.nan)


def _pairs(node: Any) -> Iterator[tuple[Any, Any]]:
    """The tags and values of a pairlist."""
    while node is not None and node.info.type.name == "LIST":
        yield node.tag, node.value[0]
        node = node.value[1]


def _simplify_shapes(root: Any) -> None:
    """Drop the names on ``dim``, and those on ``dimnames`` unless they are whole. rdata fails on either."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.info.type.name == "LIST":
            waiting += [value for _, value in _pairs(node)]
        elif node.info.type.name == "VEC":
            waiting += node.value
        for tag, value in _pairs(node.attributes):
            attribute = (tag.referenced_object or tag).value.value
            if attribute == b"dim" or (attribute == b"dimnames" and not _is_fully_named(value)):
                value.attributes = None


def _is_fully_named(dimnames: Any) -> bool:
    names = {name.value for _, value in _pairs(dimnames.attributes) for name in value.value} - {b"", None}
    sides = dimnames.value or []
    return len(names) == len(sides) and all(side.info.type.name == "STR" for side in sides)
