"""From the bytes of an R data file to Python objects. No R code is run."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort.data.limits import MAX_GRID_CELLS, require_within

#: The items of an R list, each with its name. R allows names that are empty or repeated.
Items = list[tuple[str, Any]]


class RArray(NamedTuple):
    """A matrix or an array, with the name and the labels of each side. R may give neither."""

    values: Any
    sides: Items


def load_objects(label: str, content: bytes) -> Items:
    """The objects of an uncompressed ``.rda`` file, or that of an ``.rds`` file, which has no name."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def expand(kind: bytes, state: Any) -> Any:
        # R stores 1:n as three numbers, so a tiny file can ask for any amount of memory.
        if kind.startswith(b"compact"):
            require_within(MAX_GRID_CELLS, int(state.value[0]), label, "numbers in one sequence")
        return DEFAULT_ALTREP_MAP[kind](state)

    named = content.startswith(b"RD")
    expanders = {kind: partial(expand, kind) for kind in DEFAULT_ALTREP_MAP}
    parsed = parse_data(content, extension=".rda" if named else ".rds", altrep_constructor_dict=expanders)
    objects = _converted(parsed.object, parsed.extra.encoding or "utf-8")
    return objects if named else [("", objects)]


def _converted(node: Any, encoding: str) -> Any:
    """A vector, an `RArray`, a DataFrame or `Items`; or None for functions, environments and the like."""
    convert = partial(_converted, encoding=encoding)
    node = node.referenced_object or node
    kind, value = node.info.type.name, node.value
    if kind == "CHAR":  # Two of its flags name its encoding.
        return (value or b"").decode({4: "cp1252", 8: "utf-8"}.get(node.info.gp & 12, encoding), "replace")
    if kind == "SYM":
        return convert(value)
    if kind == "LIST":  # a chain of items, each with its name
        return [(node.tag and convert(node.tag), convert(value[0])), *(convert(value[1]) or ())]
    if kind not in ("VEC", "STR", "LGL", "INT", "REAL"):
        return None
    about = dict(convert(node.attributes) if node.attributes else ())
    classes = about.get("class", ())
    if kind == "VEC":
        items = list(zip(about.get("names", [""] * len(value)), map(convert, value), strict=True))
        return _frame(items, about.get("row.names")) if "data.frame" in classes else items
    if kind == "STR":
        value = np.array([*map(convert, value)], dtype=object)
    elif "factor" in classes:
        value = np.append("", about["levels"])[np.ma.filled(value, 0)]
    else:
        value = np.ma.filled(value.astype(object if kind == "LGL" else float), np.nan)
        value[pd.isna(value)] = np.nan  # R's own NA is a signalling NaN, on which NumPy warns.
    if "Date" in classes:
        return np.floor(value).astype("datetime64[D]")
    if "POSIXct" in classes:
        return _days(value, about.get("tzone", [""])[0])
    if "dim" not in about:
        return value
    shape = about["dim"].astype(int)
    return RArray(value.reshape(shape, order="F"), about.get("dimnames") or [("", None)] * len(shape))


def _frame(columns: Items, rows: Any) -> pd.DataFrame:
    """A data frame. A column that is a list or a matrix is left empty."""
    cells = [pd.Series(one if isinstance(one, np.ndarray) else None, name=name) for name, one in columns]
    frame = pd.concat(cells, axis=1) if cells else pd.DataFrame()
    # Rows with no names of their own are stored as NA and their count.
    return frame.set_axis(rows) if rows.dtype == object else frame


def _days(seconds: Any, zone: str) -> Any:
    """Each moment as the clock showed it in its own time zone."""
    moments = pd.to_datetime(seconds.round(), unit="s", utc=True).tz_convert(zone or "UTC")
    if not zone and pd.Series(moments.time).nunique() <= 3:
        # Local midnights, saved without their zone. East of Greenwich they fall late on the day before.
        moments += pd.Timedelta(hours=11, minutes=59)
    return moments.tz_localize(None).to_numpy()
