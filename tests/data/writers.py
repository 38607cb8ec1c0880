"""Writers of the formats that offices and R use, made from their specifications."""

import io
import json
import struct
import zipfile
from itertools import groupby, product
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

import numpy as np


def pc_axis(title, sides, values, *, stub=1, more="", keys=False, gap=" "):
    """`sides` maps each variable to its labels. NaN is written as two dots."""

    def quoted(texts):
        return ",\n".join(f'"{text}"' for text in texts)

    names, values = list(sides), np.asarray(values, float)
    text = f'CHARSET="ANSI";\nDECIMALS=2;\nTITLE="{title}";\n{more}'
    for keyword, listed in (("STUB", names[:stub]), ("HEADING", names[stub:])):
        text += f"{keyword}={quoted(listed)};\n" if listed else ""
    text += "".join(f'VALUES("{name}")={quoted(labels)};\n' for name, labels in sides.items())
    text += "".join(f'KEYS("{name}")=VALUES;\n' for name in names[:stub] if keys)
    starts, rows = list(product(*(sides[name] for name in names[:stub]))), []
    for start, row in zip(starts, values.reshape(len(starts), -1), strict=True):
        cells = gap.join('".."' if np.isnan(value) else f"{value:.12g}" for value in row)
        if not (keys and stub):
            rows.append(cells)
        elif row.any():
            rows.insert(0, "".join(f'"{label}",' for label in start) + cells)
    return text + "DATA=\n" + "\n".join(rows) + ";\n"


def json_stat(title, sides, values, *, version=2, sparse=False, listed=False):
    dimensions = {}
    for number, (name, labels) in enumerate(sides.items()):
        codes = [f"c{position}" for position in range(len(labels))]
        # The order of an object's keys means nothing.
        index = codes if listed else dict(reversed([(code, place) for place, code in enumerate(codes)]))
        texts = dict(reversed(list(zip(codes, map(str, labels), strict=True))))
        dimensions[f"d{number}"] = {"label": name, "category": {"index": index, "label": texts}}
    layout = {"id": list(dimensions), "size": [len(labels) for labels in sides.values()]}
    flat = [None if np.isnan(value) else float(value) for value in np.ravel(values)]
    given = {str(place): value for place, value in enumerate(flat) if value is not None} if sparse else flat
    dataset = {"label": title, "value": given}
    if version == 1:
        return json.dumps({"dataset": dataset | {"dimension": dimensions | layout}})
    return json.dumps({"version": "2.0", "class": "dataset", "dimension": dimensions} | layout | dataset)


def ods_cell(value, count=1):
    start = f'<table:table-cell table:number-columns-repeated="{count}"'
    if value is None or value != value:
        return start + "/>"
    if isinstance(value, str):
        text = escape(value).replace(" ", "<text:s/>")
        note = "<office:annotation><text:p>7</text:p></office:annotation>"
        body = f' office:value-type="string">{note}<text:p><text:span>{text}</text:span></text:p>'
    else:
        body = f' office:value-type="float" office:value="{value}"><text:p>{value:,.0f}</text:p>'
    return start + body + "</table:table-cell>"


def ods_rows(rows):
    """As LibreOffice does, equal neighbours are written once, and the empty rest of the sheet too."""
    xml = ""
    for row, alike in groupby([*map(tuple, rows)]):
        cells = "".join(ods_cell(value, len(list(run))) for value, run in groupby(row)) + ods_cell(
            None, 16_000
        )
        xml += f'<table:table-row table:number-rows-repeated="{len(list(alike))}">{cells}</table:table-row>'
    return (
        xml
        + f'<table:table-row table:number-rows-repeated="1048000">{ods_cell(None, 16_384)}</table:table-row>'
    )


def ods(sheets):
    """`sheets` maps each name to the XML of its rows."""
    spaces = " ".join(
        f'xmlns:{part}="urn:oasis:names:tc:opendocument:xmlns:{part}:1.0"'
        for part in ("office", "table", "text")
    )
    tables = "".join(
        f"<table:table table:name={quoteattr(name)}>{rows}</table:table>" for name, rows in sheets.items()
    )
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return buffer.getvalue()


class WithAttributes(NamedTuple):
    value: object
    attributes: dict


def r_array(values, dimnames=None, dim_names=None):
    shape = np.array(np.shape(values))
    attributes = {"dim": WithAttributes(shape, {"names": np.array(dim_names)}) if dim_names else shape}
    if dimnames is not None:
        sides = dimnames.values() if isinstance(dimnames, dict) else dimnames
        labels = [None if side is None else np.array(side, dtype=str) for side in sides]
        named = isinstance(dimnames, dict)
        attributes["dimnames"] = (
            WithAttributes(labels, {"names": np.array(list(dimnames))}) if named else labels
        )
    return WithAttributes(np.ravel(values, order="F").astype(float), attributes)


def rda(**objects):
    """R's own format, version 2. A dict is a named list."""
    return b"RDX2\nX\n" + struct.pack(">3i", 2, 0x30600, 0x20300) + _pairlist(objects)


def _pairlist(items):
    pairs = (
        struct.pack(">2i", 0x402, 1) + _chars(name) + _serialised(value) for name, value in items.items()
    )
    return b"".join(pairs) + _serialised(None)


def _chars(text):
    return struct.pack(">2i", 0x8009, len(text.encode())) + text.encode()


def _serialised(value):
    if value is None:
        return struct.pack(">i", 254)
    if isinstance(value, dict):
        value = WithAttributes(list(value.values()), {"names": np.array(list(value))})
    value, attributes = value if isinstance(value, WithAttributes) else (value, {})
    if isinstance(value, list):
        kind, body = 19, b"".join(map(_serialised, value))
    elif (value := np.atleast_1d(value)).dtype.kind == "U":
        kind, body = 16, b"".join(map(_chars, value))
    else:
        kind, body = (
            (13, value.astype(">i4").tobytes())
            if value.dtype.kind == "i"
            else (14, value.astype(">f8").tobytes())
        )
    flags = (0x200 if attributes else 0) | (0x100 if "class" in attributes else 0)
    start = struct.pack(">2i", kind | flags, len(value))
    return start + body + (_pairlist(attributes) if attributes else b"")
