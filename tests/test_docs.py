"""The docs' snippets and commands run, each page's in order, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import stackmort as sm
from stackmort.catalogue import default
from stackmort.cli.main import build_parser, main
from tests import doc_files

ROOT = Path(__file__).resolve().parents[1]
PAGES = [pytest.param(page, id=page.name) for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))]
STEPS = re.compile(
    r"^```python\n(?P<python>.*?)^```"
    r"|Save this as `(?P<name>[^`]+)`:\s+```csv\n(?P<content>.*?)^```"
    r"|^ *(?:[^\n]*&& python -m )?stackmort (?P<command>[a-z]+ [^\n#]*--[^\n#]*)",
    re.DOTALL | re.MULTILINE,
)


def steps(page):
    return list(STEPS.finditer(page.read_text(encoding="utf-8")))


def first_command():
    return next(step["command"] for step in steps(ROOT / "README.md") if step["command"])


def quick_default(
    *, ages=None, long_term_improvement: float | None = None, shock_half_life: float | None = None
):
    """Stands in for the default on the manual's command lines. The README's first has its own test."""
    members = [
        sm.SmoothAPC(draws=8, long_term_improvement=long_term_improvement, shock_half_life=shock_half_life),
        sm.RandomWalk(),
    ]
    return sm.Ensemble(members, weighting="equal", validation=None, ages=ages, anchor="SmoothAPC")


def run(command):
    arguments = shlex.split(command.replace("FILE...", "SWE.* --sex male"))
    if arguments[0] == "download":  # it needs an account
        build_parser().parse_args(arguments)
    else:
        assert main(arguments + ["--draws", "100"] * (arguments[0] != "inspect")) == 0, command


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if steps(page.values[0])])
def test_the_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if any(step["command"] for step in steps(page)):
        doc_files.write_all(tmp_path)
    namespace = {"__name__": "snippet"}
    for step in steps(page):
        if step["python"]:
            exec(compile(step["python"], page.name, "exec", dont_inherit=True), namespace)
        elif step["name"]:
            Path(step["name"]).write_text(step["content"], encoding="utf-8")
        elif step["command"] != first_command():
            with monkeypatch.context() as patch:
                patch.setattr(default, "recommended", quick_default)
                run(step["command"])


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_api_page_lists_every_public_name():
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8").split()
    values = [getattr(module, name) for module in (sm, sm.plots) for name in module.__all__]
    assert [value for value in values if f"{value.__module__}.{value.__name__}" not in listed] == []


def test_the_readmes_first_command_writes_a_believable_forecast_by_the_real_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(first_command())) == 0
    fit = sm.load("stackmort-output/fit.nc")
    assert list(fit.model.named_members) == list(sm.recommended().named_members)
    assert all(one.diagnostics.ok and not one.left_out for one in fit.values())
    table = pd.read_csv("stackmort-output/life_expectancy.csv").query("age == 65 and year == 2013")
    # Danish men and women aged 65 in 2012 had 17.4 and 20.1 years ahead of them.
    assert sorted(table["q500"]) == pytest.approx([17.6, 20.2], abs=0.4)
    assert Path("stackmort-output/report.html").stat().st_size > 100_000
