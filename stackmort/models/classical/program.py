"""A Stan program with its data: the source, the layout of its parameters, and its log density."""

import threading
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import stanli

from stackmort.arrays import Array

_HERE = Path(__file__).resolve().parent
#: A wheel carries the programs inside the package; a checkout has them at its root.
PROGRAMS = _HERE / "programs" if (_HERE / "programs").is_dir() else _HERE.parents[2] / "stan"

# Stan's compiler is a program with global state, linked into this process.
_compiler = threading.Lock()


@cache
def source(name: str) -> str:
    """The program's text with its includes filled in, which makes it one file for either engine."""
    lines = (PROGRAMS / name).read_text(encoding="utf-8").splitlines()
    return "\n".join(
        source(line.split()[1]) if line.lstrip().startswith("#include") else line for line in lines
    )


@cache
def _compiled(code: str) -> str:
    return stanli.stan_to_mir(code)


class Program:
    """Stan code bound to data. It may output only parameters, all unconstrained scalars or vectors.

    The log density always comes from the embedded library, which answers in microseconds. The warm start and
    bridge sampling use it with either engine; the engine does the sampling.
    """

    def __init__(self, code: str, data: Mapping[str, Any]) -> None:
        self.code, self.data = code, data
        with _compiler:
            self.embedded = stanli.Model(mir=_compiled(code), data=dict(data))
        self.size: int = self.embedded.n_unconstrained
        labels = self.embedded.constrained_names[: self.size]
        names = np.array([label.partition("[")[0] for label in labels])
        self.scalars = {label for label in labels if "[" not in label}
        #: Where each parameter lies in a point. One of size zero is absent.
        self.layout = {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    def evaluate(self, point: Array) -> tuple[float, Array]:
        """The log density and its gradient. Where they overflow, the density is zero."""
        try:
            value, gradient = self.embedded.log_prob_grad(point)
        except RuntimeError:
            value, gradient = np.nan, point
        return (value, gradient) if np.isfinite(value) else (-np.inf, np.zeros(self.size))

    def pack(self, values: Mapping[str, Array], leading: tuple[int, ...] = ()) -> Array:
        """Points of shape (*leading, size) from variables by name. A parameter not named is zero."""
        points = np.zeros((*leading, self.size))
        for name, positions in self.layout.items():
            if name in values:
                points[..., positions] = np.reshape(values[name], (*leading, -1))
        return points

    def unpack(self, points: Array) -> dict[str, Array]:
        """The inverse of `pack`."""
        return {name: points[..., at[0] if name in self.scalars else at] for name, at in self.layout.items()}
