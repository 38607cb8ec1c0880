"""A user's Pyro program as a model. The work that needs torch is in `session` and `inference`."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from textwrap import dedent
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.counts import missing_years
from stackmort.core.fit import Fit
from stackmort.core.in_sample import as_posterior, take_draws
from stackmort.core.model import Purpose
from stackmort.core.options import SAVED_BY_NAME, SavedFunction, function_name
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.models.programs.base import FUTURE, Program, ProgramFit, fitted_part, shown
from stackmort.runtime.optional import require_torch

_WEIGHT = "weight "


@dataclass(frozen=True, repr=False)
class PyroProgram(Program):
    """Your own Pyro program as a model.

    The program is a function ``model(deaths, exposure, horizon)``, of two tensors by (age, year) in double
    precision and a number of years. It returns the future log rates as (age, horizon): those that cells
    really experience, so that deaths given them are Poisson. It is fitted with a horizon of zero, so the
    future's random numbers need sample sites of their own.

    A missing cell comes with its neighbours' rate and a negligible exposure, so that it breaks no arithmetic,
    and it is masked in every observed site of the shape (age, year).

    Parameters
    ----------
    function
        The program.
    method
        ``"svi"`` fits a Gaussian to the posterior. ``"nuts"`` goes on to sample it, which is slower.
    draws
        How many draws of the posterior are kept, each with one future. NUTS takes them from four chains.
    horizon
        Each draw's future is kept for this many years. A saved fit holds those and never the function, so it
        forecasts no further.
    label
        The model's name in weights and tables. By default it is the function's, or for a function that is
        called ``model`` its file's.
    source
        The program's text, for reports. It is found by itself, and is never run.
    """

    function: Callable[..., Any] = field(metadata=SAVED_BY_NAME)
    method: Literal["svi", "nuts"] = field(default="svi", kw_only=True)
    draws: int = field(default=4000, kw_only=True)
    horizon: int = field(default=60, kw_only=True)
    source: str = field(default="", kw_only=True, repr=False)

    thread_safe: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("svi", "nuts"))
        require_integer("draws", self.draws, minimum=40)
        require_integer("horizon", self.horizon)
        try:
            inspect.signature(self.function).bind(1, 2, 3)
        except (TypeError, ValueError):
            raise InputError(
                f"A Pyro program is a function model(deaths, exposure, horizon), but got {self.function!r}."
            ) from None
        label = function_name(self.function)
        plain = getattr(self.function, "func", self.function)
        with suppress(OSError, TypeError):  # a saved function, or one typed at a prompt, has no file
            object.__setattr__(self, "source", dedent(inspect.getsource(plain)))
            if label == "model" and plain.__module__ != "__main__":
                label = Path(inspect.getfile(plain)).stem
        object.__setattr__(self, "label", self.label or label)

    @property
    def description(self) -> str:
        return self.described("Pyro", self.source or f"{function_name(self.function)}(...)")

    def adapted_to(self, purpose: Purpose) -> Self:
        is_cheaper = purpose.quick and 1000 < self.draws <= PyroProgram.draws
        return replace(self, draws=1000) if is_cheaper else self

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        require_torch(self.name, pyro=True)
        from stackmort.models.programs.inference import Posterior
        from stackmort.models.programs.session import Session

        horizon = self.horizon + missing_years(data)
        with Session(self.function, self.name, shown(data)).opened(seed) as session:
            session.require_outputs(horizon)
            draws, diagnostics = Posterior(session).sample(self.method, self.draws)
            posterior = as_posterior(draws, {})
            output = session.generate(take_draws(posterior), horizon, in_sample=200)
            kept = fitted_part(data, output)
            for name, values in session.weights.items():
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                kept[_WEIGHT + name] = axes, values.detach().numpy().copy()
        kept[FUTURE] = ("draw", "age", "ahead"), output[FUTURE].astype(np.float32)
        return ProgramFit(self, data, posterior, diagnostics, seed, kept)

    def generate(self, fit: ProgramFit, rows: NDArray[np.int64], horizon: int, seed: int) -> dict[str, Array]:
        futures = fit.kept[FUTURE].values
        is_saved = isinstance(self.function, SavedFunction)
        if horizon <= futures.shape[-1] and (is_saved or len(rows) <= max(len(futures), PyroProgram.draws)):
            return {FUTURE: futures[rows, :, :horizon].astype(float)}
        if is_saved:
            raise InputError(
                f"A saved fit of {self.name} holds {self.horizon} years of futures, and not its Python. To "
                f"go further, fit it again with horizon={self.horizon + horizon - futures.shape[-1]}, or "
                "give the function back with dataclasses.replace(fit, model=PyroProgram(function))."
            )
        return self._replay(fit, rows, horizon, seed, in_sample=0)

    def pointwise(self, fit: ProgramFit, rows: NDArray[np.int64]) -> dict[str, Array]:
        is_saved = isinstance(self.function, SavedFunction)
        return {} if is_saved else self._replay(fit, rows, 1, fit.seed, in_sample=len(rows))

    def _replay(
        self, fit: ProgramFit, rows: NDArray[np.int64], horizon: int, seed: int, in_sample: int
    ) -> dict[str, Array]:
        from stackmort.models.programs.session import Session

        weights = {str(name).removeprefix(_WEIGHT): values.values for name, values in fit.kept.items()}
        with Session(self.function, self.name, shown(fit.data)).opened(seed, weights) as session:
            return session.generate(take_draws(fit.posterior, rows), horizon, in_sample)
