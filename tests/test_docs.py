"""The docs' snippets and commands run, each page's in order, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import stackmort as sm
from stackmort.cli.main import main
from tests.snippets import run_page, steps

ROOT = Path(__file__).resolve().parents[1]
PAGES = [pytest.param(page, id=page.name) for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))]


def first_command():
    return next(step["command"] for step in steps(ROOT / "README.md") if step["command"])


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if steps(page.values[0])])
def test_the_snippets_run(page, tmp_path, monkeypatch):
    run_page(page, monkeypatch, tmp_path, skip=[first_command()])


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


def test_the_readmes_first_command_writes_a_believable_forecast_by_the_seven_published_models(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(first_command())) == 0
    fit = sm.load("stackmort-output/fit.nc")
    assert list(fit.model.named_members) == ["LC", "RH", "APC", "CBD", "M6", "StateSpace", "VAELC"]
    assert all(one.diagnostics.ok and not one.left_out for one in fit.values())
    table = pd.read_csv("stackmort-output/life_expectancy.csv").query("age == 65 and year == 2013")
    # Danish men and women aged 65 in 2012 had 17.4 and 20.1 years ahead of them.
    assert sorted(table["q500"]) == pytest.approx([17.6, 20.2], abs=0.4)
    assert Path("stackmort-output/report.html").stat().st_size > 100_000
