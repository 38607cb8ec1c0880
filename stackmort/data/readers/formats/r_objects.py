"""R data files: ``StMoMoData`` and ``demogdata`` objects, data frames and matrices. No R code is run."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data.limits import MAX_GRID_CELLS, require_within
from stackmort.data.readers.formats.frames import read_frame
from stackmort.data.readers.formats.wanted import Wanted
from stackmort.data.readers.sheet import NotPeriodDataError, Sheet, opening
from stackmort.data.readers.values.vocabulary import sex_of
from stackmort.data.words import listing


def read_r(label: str, content: bytes, wanted: Wanted) -> list[Sheet]:
    """The tables in an uncompressed ``.rda`` or ``.rds`` file."""
    with opening(label, "an R data file"):
        named = content.startswith(b"RD")
        loaded = _load(label, content, ".rda" if named else ".rds")
        objects = {str(name): value for name, value in loaded.items()} if named else {"": loaded}
        sheets = []
        for name in wanted.among(label, list(objects)) if named else objects:
            if sheet := _sheet(f"{label}::{name}" if len(objects) > 1 else label, objects[name]):
                sheet.name = name
                sheets.append(sheet)
    if not sheets:
        raise NotPeriodDataError(
            f"{label} has no mortality data{f' in {listing(objects)}' if named else ''}. Save a StMoMoData "
            "object, a demogdata object of type mortality, a data frame or a matrix with dimnames."
        )
    return sheets


def _load(label: str, content: bytes, extension: str) -> Any:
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
    with warnings.catch_warnings():
        # rdata warns of each class that it has no constructor for, and returns the plain list that we want.
        warnings.simplefilter("ignore", UserWarning)
        parsed = rdata.parser.parse_data(content, extension=extension, altrep_constructor_dict=expanders)
        return rdata.conversion.convert(parsed)


def _sheet(label: str, value: Any) -> Sheet | None:
    if isinstance(value, xr.DataArray) and value.ndim == 2 and len(value.coords) == 2:
        value = value.to_pandas().rename_axis(index=None, columns=None)
    if isinstance(value, pd.DataFrame):
        return read_frame(label, value)
    if not isinstance(value, Mapping):
        return None
    if {"Dxt", "Ext", "ages", "years"} <= set(value):
        exposure = "initial exposure" if _text(value, "type") == "initial" else "exposure"
        series = {_text(value, "series"): {"deaths": value["Dxt"], exposure: value["Ext"]}}
        ages, years = value["ages"], value["years"]
    elif {"rate", "age", "year"} <= set(value) and _text(value, "type") == "mortality":
        pop = value.get("pop") or {}
        series = {
            str(name): {"rates": rates} | ({"exposure": pop[name]} if name in pop else {})
            for name, rates in value["rate"].items()
        }
        ages, years = value["age"], value["year"]
    else:
        return None
    frame = pd.concat({name: _long(matrices, ages, years) for name, matrices in series.items()})
    frame = frame.rename_axis(["sex" if all(map(sex_of, series)) else "series", "age", "year"]).reset_index()
    sheet = read_frame(label, frame.assign(location=_text(value, "label")))
    sheet.published = True
    return sheet


def _long(matrices: dict[str, Any], ages: Any, years: Any) -> pd.DataFrame:
    labels = [f"{age:g}" for age in np.ravel(ages)]
    # The vector of ages is numeric; only the row names can tell that the last age is open.
    for matrix in matrices.values():
        if isinstance(matrix, xr.DataArray) and str(matrix[matrix.dims[0]].values[-1]) == f"{labels[-1]}+":
            labels[-1] += "+"
    shape = len(labels), np.size(years)
    if any(np.shape(matrix) != shape for matrix in matrices.values()):
        raise ValueError("its matrices are not of ages by years")
    columns: dict[str, Any] = {
        name: np.ma.filled(np.ma.array(getattr(m, "values", m), dtype=float), np.nan).ravel()
        for name, m in matrices.items()
    }
    return pd.DataFrame(columns, index=pd.MultiIndex.from_product([labels, np.ravel(years)]))


def _text(value: Mapping[str, Any], key: str) -> str:
    return "" if value.get(key) is None else str(np.ravel(value[key])[0])
