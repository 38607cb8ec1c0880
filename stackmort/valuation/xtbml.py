"""Writing XTbML, the format of the Society of Actuaries' database of tables, which pricing systems load."""

from collections.abc import Mapping
from html import escape

import pandas as pd

from stackmort.reading.tables.xtbml import SCALE_CODE
from stackmort.runtime.files import PathLike, atomic_path

_AXIS = """\
      <AxisDef id="{0}">
        <ScaleType tc="{1}">{2}</ScaleType>
        <AxisName>{0}</AxisName>
        <MinScaleValue>{3}</MinScaleValue>
        <MaxScaleValue>{4}</MaxScaleValue>
        <Increment>1</Increment>
      </AxisDef>"""


def write_xtbml(scale: pd.DataFrame, title: str, about: Mapping[str, str], path: PathLike) -> None:
    """Write improvements by age (rows) and year (columns) as a projection scale, laid out as MP-2020 is."""
    rows = "".join(
        f'      <Axis t="{age}">\n        <Axis>\n'
        + "".join(f'          <Y t="{year}">{improvement:z.10f}</Y>\n' for year, improvement in row.items())
        + "        </Axis>\n      </Axis>\n"
        for age, row in scale.iterrows()
    )
    comments = " ".join(f"{key}: {text.rstrip('.')}." for key, text in about.items())
    text = f"""\
<?xml version="1.0" encoding="utf-8"?>
<XTbML>
  <ContentClassification>
    <TableIdentity>0</TableIdentity>
    <ProviderDomain>none</ProviderDomain>
    <ProviderName>{about["Made by"]}</ProviderName>
    <TableReference>{_text(about["Model"])}</TableReference>
    <ContentType tc="{SCALE_CODE}">Projection Scale</ContentType>
    <TableName>{_text(title)}</TableName>
    <TableDescription>{about["Table"]}</TableDescription>
    <Comments>{_text(comments)}</Comments>
    <KeyWord>Projection Scale</KeyWord>
  </ContentClassification>
  <Table>
    <MetaData>
      <ScalingFactor>0</ScalingFactor>
      <DataType tc="2">Floating Point</DataType>
      <Nation tc="0">Unknown</Nation>
      <TableDescription>{_text(title)}</TableDescription>
{_AXIS.format("Age", 3, "Age", *scale.index[[0, -1]])}
{_AXIS.format("Year", 2, "Ordinal Date", *scale.columns[[0, -1]])}
    </MetaData>
    <Values>
{rows}    </Values>
  </Table>
</XTbML>
"""
    with atomic_path(path) as temporary:
        # Plain ASCII with character references is read rightly whatever encoding a program assumes.
        temporary.write_bytes(text.encode("ascii", "xmlcharrefreplace"))


def _text(text: str) -> str:
    return escape("".join(filter(str.isprintable, text)))
