"""Writing XTbML, the format of the Society of Actuaries' database of tables, which pricing systems load."""

from collections.abc import Mapping
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import pandas as pd

from stackmort.reading.tables.xtbml import SCALE_CODE
from stackmort.runtime.files import PathLike, atomic_path


def write_xtbml(scale: pd.DataFrame, title: str, about: Mapping[str, str], path: PathLike) -> None:
    """Write improvements by age (rows) and year (columns) as a projection scale, laid out as MP-2020 is."""

    def add(parent: Element, tag: str, text: object, **attributes: str) -> None:
        SubElement(parent, tag, attributes).text = "".join(filter(str.isprintable, str(text)))

    root = Element("XTbML")
    classification = SubElement(root, "ContentClassification")
    add(classification, "TableIdentity", 0)
    add(classification, "ProviderDomain", "none")
    add(classification, "ProviderName", about["Made by"])
    add(classification, "TableReference", about["Model"])
    add(classification, "ContentType", "Projection Scale", tc=SCALE_CODE)
    add(classification, "TableName", title)
    add(classification, "TableDescription", about["Table"])
    add(classification, "Comments", " ".join(f"{key}: {text.rstrip('.')}." for key, text in about.items()))
    add(classification, "KeyWord", "Projection Scale")
    table = SubElement(root, "Table")
    metadata = SubElement(table, "MetaData")
    add(metadata, "ScalingFactor", 0)
    add(metadata, "DataType", "Floating Point", tc="2")
    add(metadata, "Nation", "Unknown", tc="0")
    add(metadata, "TableDescription", title)
    for name, kind, code, labels in (
        ("Age", "Age", "3", scale.index),
        ("Year", "Ordinal Date", "2", scale.columns),
    ):
        axis = SubElement(metadata, "AxisDef", id=name)
        add(axis, "ScaleType", kind, tc=code)
        add(axis, "AxisName", name)
        add(axis, "MinScaleValue", labels[0])
        add(axis, "MaxScaleValue", labels[-1])
        add(axis, "Increment", 1)
    values = SubElement(table, "Values")
    for age, row in scale.iterrows():
        cells = SubElement(SubElement(values, "Axis", t=str(age)), "Axis")
        for year, improvement in row.items():
            add(cells, "Y", f"{improvement:z.10f}", t=str(year))
    ElementTree.indent(root)
    with atomic_path(path) as temporary:
        # Plain ASCII with character references is read rightly whatever encoding a program assumes.
        temporary.write_bytes(
            b'<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root) + b"\n"
        )
