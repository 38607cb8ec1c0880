"""A Stan program with its data: the source, the layout of its parameters, and its log density."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.models.classical import cmdstan
from stackmort.models.classical.whitening import whitened_code, whitening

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


def has_stanli() -> bool:
    """Whether the embedded Stan is here. It has no build for Windows on ARM."""
    try:
        import stanli  # noqa: F401
    except (ImportError, OSError):
        return False
    return True


@cache
def _compiled(code: str) -> str:
    import stanli

    return stanli.stan_to_mir(code)


def _bind(code: str, data: Mapping[str, Any]) -> Any:
    import stanli

    with _compiler:
        return stanli.Model(mir=_compiled(code), data=dict(data))


class Program:
    """Stan code bound to data. It may output only parameters, all unconstrained scalars or vectors.

    The warm start and bridge sampling need its log density, with either engine. That comes from the embedded
    library, which answers in microseconds, and only where there is none from CmdStan.
    """

    def __init__(self, code: str, data: Mapping[str, Any]) -> None:
        self.code, self.data = code, data
        self.embedded = _bind(code, data) if has_stanli() else None
        if self.embedded:
            labels = self.embedded.constrained_names[: self.embedded.n_unconstrained]
        else:
            self._external = cmdstan.Density(code, data)
            labels = self._external.labels()
        self._whitened: tuple[Array, Any, Array] | None = None
        self.size = len(labels)
        names = np.array([label.partition("[")[0] for label in labels])
        self.scalars = {label for label in labels if "[" not in label}
        #: Where each parameter lies in a point. One of size zero is absent.
        self.layout = {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    def evaluate(self, point: Array) -> tuple[float, Array]:
        """The log density and its gradient. Where they overflow, the density is zero."""
        values, gradients = self.evaluate_all(point[None])
        return values[0], gradients[0]

    def evaluate_all(self, points: Array) -> tuple[Array, Array]:
        """As `evaluate`, for points (point, coordinate)."""
        values: Array = np.full(len(points), np.nan)
        gradients: Array = np.zeros(points.shape)
        if self.embedded:
            for row, point in enumerate(points):
                with suppress(RuntimeError):
                    values[row], gradients[row] = self.embedded.log_prob_grad(point)
        else:
            values, gradients = self._external.evaluate_all(points)
        overflows = ~np.isfinite(values)
        values[overflows], gradients[overflows] = -np.inf, 0
        return values, gradients

    def whitened(self, inverse_metric: Array) -> tuple[Any, Array] | None:
        """The embedded model in the coordinates of `whitening`, if it has one, and their root."""
        if not (code := whitened_code(self.code)):
            return None
        # Chains that are continued keep their metric.
        if not self._whitened or self._whitened[0] is not inverse_metric:
            root, data = whitening(inverse_metric)
            self._whitened = inverse_metric, _bind(code, {**self.data, **data}), root
        return self._whitened[1:]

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
