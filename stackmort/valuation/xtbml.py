"""Writing XTbML, the format of the Society of Actuaries' database of tables, which pricing systems load."""

import pandas as pd

from stackmort.runtime.files import PathLike, atomic_path

_DOCUMENT = """\
<?xml version="1.0" encoding="utf-8"?>
<XTbML>
  <ContentClassification>
    <TableIdentity>0</TableIdentity>
    <ProviderDomain>none</ProviderDomain>
    <ProviderName>{{ about["Made by"] }}</ProviderName>
    <TableReference>{{ about.Model }}</TableReference>
    <ContentType tc="22">Projection Scale</ContentType>
    <TableName>{{ title }}</TableName>
    <TableDescription>{{ about.Table }}</TableDescription>
    <Comments>
{% for key, text in about.items() %}
      {{ key }}: {{ text.rstrip(".") }}.
{% endfor %}
    </Comments>
    <KeyWord>Projection Scale</KeyWord>
  </ContentClassification>
  <Table>
    <MetaData>
      <ScalingFactor>0</ScalingFactor>
      <DataType tc="2">Floating Point</DataType>
      <Nation tc="0">Unknown</Nation>
      <TableDescription>{{ title }}</TableDescription>
{% for name, tc, kind, axis in [("Age", 3, "Age", scale.index), ("Year", 2, "Ordinal Date", scale.columns)] %}
      <AxisDef id="{{ name }}">
        <ScaleType tc="{{ tc }}">{{ kind }}</ScaleType>
        <AxisName>{{ name }}</AxisName>
        <MinScaleValue>{{ axis[0] }}</MinScaleValue>
        <MaxScaleValue>{{ axis[-1] }}</MaxScaleValue>
        <Increment>1</Increment>
      </AxisDef>
{% endfor %}
    </MetaData>
    <Values>
{% for age, row in scale.iterrows() %}
      <Axis t="{{ age }}">
        <Axis>
{% for year, improvement in row.items() %}
          <Y t="{{ year }}">{{ "{:z.10f}".format(improvement) }}</Y>
{% endfor %}
        </Axis>
      </Axis>
{% endfor %}
    </Values>
  </Table>
</XTbML>
"""


def write_xtbml(scale: pd.DataFrame, title: str, about: dict[str, str], path: PathLike) -> None:
    """Write improvements by age (rows) and year (columns) as a projection scale, laid out as MP-2020 is."""
    from jinja2 import Template

    template = Template(_DOCUMENT, autoescape=True, trim_blocks=True, keep_trailing_newline=True)
    text = template.render(scale=scale, title=title, about=about)
    allowed = "".join(letter for letter in text if letter.isprintable() or letter == "\n")
    with atomic_path(path) as temporary:
        # Plain ASCII with character references is read rightly whatever encoding a program assumes.
        temporary.write_bytes(allowed.encode("ascii", "xmlcharrefreplace"))
