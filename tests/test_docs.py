"""The docs' Python snippets run, each page's in order, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

import stackmort as sm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [pytest.param(page, id=page.name) for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))]


def snippets(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [each for each in PAGES if snippets(each.values[0])])
def test_the_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "snippet"}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec", dont_inherit=True), namespace)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), flags=re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_api_page_lists_every_public_name():
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8").split()
    values = [getattr(module, name) for module in (sm, sm.plots) for name in module.__all__]
    assert [each for each in values if f"{each.__module__}.{each.__name__}" not in listed] == []
