"""Programs that follow the last release's manual keep working. The copies are never edited."""

from pathlib import Path

import pytest

from tests.snippets import run_page, steps

RELEASE, ROOT = Path(__file__).with_name("release-0.3"), Path(__file__).parents[2]


def code(page):
    return [(step["python"] or step["content"] or step["command"]).strip() for step in steps(page)]


def is_still_in_the_manual(page):
    """Then the manual's own test runs the very same steps."""
    today = ROOT / "docs" / page.name
    return today.exists() and code(today)[: len(code(page))] == code(page)


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in sorted(RELEASE.glob("*.md")) if not is_still_in_the_manual(page)],
    ids=lambda page: page.name,
)
def test_a_page_of_the_last_release_runs(page, tmp_path, monkeypatch):
    run_page(page, monkeypatch, tmp_path)
