"""The code of the last release's notebooks runs. It is slow, so pytest must be given this file."""

from pathlib import Path

import matplotlib
import pytest

from tests.snippets import run_page

NOTEBOOKS = sorted(Path(__file__).with_name("release-0.3").glob("notebooks/*.md"))
#: The one line that the changelog tells users to delete. It printed the warning that lives were not rated.
BROKEN = "print(caught[0].message)\n"


# The copies' own code may use what NumPy has deprecated since. In our code that is still an error.
@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning", "default::DeprecationWarning:snippet")
@pytest.mark.parametrize("page", NOTEBOOKS, ids=lambda page: page.stem)
def test_a_notebook_of_the_last_release_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    (upgraded := tmp_path / page.name).write_text(page.read_text("utf-8").replace(BROKEN, ""), "utf-8")
    run_page(upgraded, monkeypatch, tmp_path)
