import html
import re

import pytest
from markdown import markdown

from tests.evaluation.studies import POPULATIONS, run
from tests.toys import Trend

NAME = "[a_b] | *c* & 5% $x$ \\input{y} <b>#~^`\nend"


@pytest.fixture(scope="module")
def result():
    return run({"base": Trend(drift=0.05), NAME: Trend()}, POPULATIONS, origins=2004, draws=50)


def test_markdown_renders_as_the_summary_with_names_as_they_were_given(result):
    page = markdown(result.to_markdown(NAME), extensions=["tables"])
    cells = [html.unescape(cell) for cell in re.findall(r"<td[^>]*>(.*?)</td>", page)]
    row = result.summary(NAME).loc["base"]
    assert cells[:4] == ["base", "5", "0", f"{row['crps_ratio']:.3f}"]
    assert float(cells[4].lstrip("<")) == pytest.approx(row["p_value"], abs=0.001)
    assert (cells[5], cells[8], cells[13], len(cells)) == ("no", NAME.replace("\n", " "), "yes", 16)
    assert "<b>" not in page


def test_latex_has_no_command_or_column_from_a_name(result):
    text = result.to_latex(NAME)
    escaped = (
        r"{[}a\_b] \textbar{} {*}c{*} \& 5\% \$x\$ \textbackslash{}input\{y\} \textless{}b\textgreater{}\#"
        r"\textasciitilde{}\textasciicircum{}` end"
    )
    assert f"\n{escaped} & 5 & -- & 1.000 & -- & yes & 0.00 & " in text
    assert rf"\caption{{Forecasts against {escaped}." in text
    assert [line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")] == [7, 7, 7]
    assert r"\begin{tabular}{lrrrrrrr}" in text
    assert text.isascii()
