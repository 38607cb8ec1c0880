"""A model fitted to a whole panel."""

import json
from collections.abc import Iterator, Mapping
from typing import Self

import xarray as xr

from stackmort.core import storage
from stackmort.core.fit import Fit, fit_from_tree
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.files import PathLike


class PanelFit(Mapping[Key, Fit]):
    """What ``model.fit(panel)`` returns: a read-only mapping from ``(country, sex)`` to an ordinary `Fit`.

    Attributes
    ----------
    left_out
        The reason for each population that could not be fitted.
    """

    def __init__(self, fits: Mapping[Key, Fit], left_out: Mapping[Key, str]) -> None:
        self._fits, self.left_out = dict(fits), dict(left_out)
        first = next(iter(fits.values()))
        self.model, self.seed = first.model, first.seed

    def __getitem__(self, key: Key) -> Fit:
        if key in self.left_out:
            raise KeyError(f"{key!r} was left out. {self.left_out[key]}")
        if key not in self._fits:
            raise KeyError(
                f"{key!r} is not in the panel. A key is (country, sex), such as {next(iter(self))}."
            )
        return self._fits[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        verdict = "converged" if all(fit.diagnostics.ok for fit in self.values()) else "NOT converged"
        count = f"{len(self)} population{'s' if len(self) > 1 else ''}"
        return f"<PanelFit of {self.model!r}: {count}, seed {self.seed}, {verdict}>"

    def save(self, path: PathLike) -> None:
        """Write every population's fit to one netCDF file that `stackmort.load` opens."""
        # Groups are numbered, because a country's name may hold characters that netCDF does not allow.
        children = {f"population_{index}": fit._to_tree() for index, fit in enumerate(self.values())}
        attrs = {
            "model": children["population_0"].attrs["model"],
            "populations": json.dumps(list(self)),
            "left_out": json.dumps(list(self.left_out.items())),
        }
        storage.write_tree(xr.DataTree(xr.Dataset(attrs=attrs), children), path)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        fits = {
            (country, sex): fit_from_tree(tree.children[f"population_{index}"])
            for index, (country, sex) in enumerate(json.loads(tree.attrs["populations"]))
        }
        return cls(fits, {(country, sex): why for (country, sex), why in json.loads(tree.attrs["left_out"])})

    def forecast(self, *_: object, **__: object) -> None:
        """Refuse, and say how to forecast one population."""
        raise InputError(
            "This is the fit of a whole panel. Choose a population, as in "
            f"fit[{next(iter(self))!r}].forecast(), and save that one's fit for the command line."
        )
