import html
import os
import re
import shutil
import subprocess
from dataclasses import replace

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
        r"[a\_b] \textbar{} *c* \& 5\% \$x\$ \textbackslash{}input\{y\} \textless{}b\textgreater{}\#"
        r"\textasciitilde{}\textasciicircum{}` end"
    )
    assert f"\n\\raggedright {escaped} & 5 & -- & 1.000 & -- & yes & 0.00 & " in text
    assert rf"\caption{{Forecasts against {escaped}, for 5 populations, up to 5 years after 2004." in text
    assert [line.count(" & ") for line in text.splitlines() if line.endswith(r"\\")] == [7, 7, 7]


@pytest.mark.parametrize("options", ["10pt", "12pt,a4paper"])
def test_the_table_compiles_and_fits_the_page_whatever_the_names(result, tmp_path, options):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("STACKMORT_NO_SKIPS") else pytest.skip)("pdflatex is not on PATH")
    codes = [
        *range(0xA1, 0x180),
        *range(0x391, 0x3D6),
        0x416,
        0x2013,
        0x2014,
        0x2019,
        0x201C,
        0x2260,
        0x1F600,
    ]
    names = [
        "σ ≥ 0.1",  # noqa: RUF001
        "stacking:smoothapc+rh:family=poisson:chains=2+vaelc.paper",
        "AModelWithAVeryLongNameAndNoPlaceToBreakIt",
        NAME,
    ]
    tables = []
    for name in [*names, *(" ".join(map(chr, codes[start::4])) for start in range(4))]:
        scores = result.scores.replace({"model": {"base": name}}) if name != NAME else result.scores
        tables.append(replace(result, scores=scores, models=dict.fromkeys(scores["model"])).to_latex(name))
    assert r"$\sigma$ $\geq$ 0.1 &" in tables[0]
    body = "\\clearpage\n".join(tables)
    start = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    paper = start + body + r"\end{document}"
    (tmp_path / "paper.tex").write_text(paper, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, errors="replace", check=False
    )
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout, done.stdout
