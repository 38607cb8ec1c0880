"""Opening a saved fit."""

from typing import Any

from stackmort.core import storage
from stackmort.core.fit import fit_from_tree
from stackmort.core.panel_fit import PanelFit
from stackmort.files import PathLike


def load(path: PathLike) -> Any:
    """Open a `Fit` or a `PanelFit` that its ``save`` wrote. It forecasts exactly as the original does."""
    with storage.read_tree(path) as tree:
        return PanelFit._from_tree(tree) if "populations" in tree.attrs else fit_from_tree(tree)
