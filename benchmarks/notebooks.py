"""Run notebooks in an empty folder, and store them with their new results.

python benchmarks/notebooks.py [notebook ..., by default all]
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"


def refresh(path: Path) -> None:
    notebook, before = nbformat.read(path, as_version=4), os.times()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    nbformat.write(notebook, path)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    print(f"{path.name}: {seconds:.1f} CPU seconds")


if __name__ == "__main__":
    os.environ["STACKMORT_PROGRESS"] = "0"  # A stored notebook would keep every frame of a bar.
    for name in sys.argv[1:] or sorted(NOTEBOOKS.glob("*.ipynb")):
        refresh(Path(name))
