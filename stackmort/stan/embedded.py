"""Stan in this process, by stanli. That is imported where it is used, because most commands never need it."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import borrow_cores
from stackmort.stan.bound import Bound, Draws, Run, by_name

# Stan's compiler is a program with global state, linked into this process.
_compiler = threading.RLock()


def translate(code: str, folder: str | None = None) -> str:
    """The program in stanli's own form. It looks for included files in `folder`."""
    import stanli

    with _compiler:
        return stanli.stan_to_mir(code, folder)


_translated = lru_cache(16)(translate)


class Embedded(Bound):
    def __init__(self, code: str, data: Mapping[str, Any]) -> None:
        import stanli

        self._code, self._data = code, data
        with _compiler:
            self._model = stanli.Model(mir=_translated(code), data=data)
        columns = self._model.constrained_names
        self.parameters = list(dict.fromkeys(column.partition("[")[0] for column in columns))

    def sample(self, run: Run) -> tuple[Draws, Array]:
        import stanli

        # A matrix decomposition needs Stan's autodiff tape, and without one it crashes the process. stanli
        # gives one to the threads that it starts, and it starts none for fewer than two chains.
        fewest = 1 + run.may_decompose
        starts = (run.starts or []) * (fewest if run.chains == 1 else 1)
        with borrow_cores(run.chains) as threads:
            result = self._model.sample(
                chains=max(run.chains, fewest),
                parallel_chains=max(threads, fewest),
                seed=run.seed,
                inits=run.starts and [self._model.unconstrain(start) for start in starts],
                inv_metric=run.metric,
                step_size=run.step_size,
                adapt_engaged=run.warmup > 0,
                warmup=run.warmup,
                samples=run.draws,
                delta=run.acceptance,
                max_depth=run.max_depth,
                refresh=0,
            )
        if np.isnan(result.draws()).all(axis=-1).any():
            # The sampler passes over an error in the generated quantities. BridgeStan says what it was.
            model = self._bridge()
            model.param_constrain(np.zeros(model.param_unc_num()), include_gq=True, rng=model.new_rng(1))
            raise RuntimeError("The generated quantities fail for some values of the parameters.")
        draws = by_name(stanli.SAMPLER_COLUMNS, result.sampler_stats)
        draws |= {name: result.draws(name) for name in result.variables}
        return {name: values[: run.chains] for name, values in draws.items()}, np.mean(result.inv_metric, 0)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """The log densities and gradients at unconstrained points (point, coordinate); -inf if rejected."""
        values = np.full(len(points), -np.inf)
        gradients = np.zeros(points.shape)
        for row, point in enumerate(points):
            with suppress(RuntimeError):
                values[row], gradients[row] = self._model.log_prob_grad(point)
        return np.fmax(values, -np.inf), gradients

    def generate(self, draws: Draws, seed: int) -> Draws:
        model = self._bridge()
        rng = model.new_rng(seed)
        rows = [
            model.param_constrain(model.param_unconstrain(row), include_gq=True, rng=rng)
            for row in np.ascontiguousarray(self.flattened(draws))
        ]
        return by_name(model.param_names(include_gq=True), np.array(rows))

    def _bridge(self) -> Any:
        import stanli

        with _compiler:
            return stanli.bridgestan_model(mir=_translated(self._code), data=self._data)
