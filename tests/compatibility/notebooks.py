"""The code of the last release's notebooks runs. It is slow, so pytest must be given this file."""

from pathlib import Path

import matplotlib
import pytest

from tests.snippets import run_page

NOTEBOOKS = sorted(Path(__file__).with_name("release-0.3").glob("notebooks/*.md"))


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
@pytest.mark.parametrize("page", NOTEBOOKS, ids=lambda page: page.stem)
def test_a_notebook_of_the_last_release_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    run_page(page, monkeypatch, tmp_path)
