"""Running a user's Pyro program. This module imports torch, so it is imported only when one is fitted."""

import sysconfig
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch.distributions import Independent

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError
from stackmort.models.programs.base import FITTED, FUTURE, LIKELIHOOD
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch, tensor

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Session(Messenger):
    """A program on some data. As one of Pyro's handlers, it masks the missing cells."""

    def __init__(self, function: Callable[..., Any], name: str, data: MortalityData) -> None:
        super().__init__()
        self.function = function
        self.name = name
        self.observed = torch.tensor(data.observed.values)
        self.deaths, self.exposure = map(tensor, _filled(data))
        #: The distribution of each cell's deaths in the last run, if a site observed them.
        self.of_deaths: Any = None
        #: The program's ``pyro.param``s, without their constraints.
        self.weights: dict[str, torch.Tensor] = {}

    @contextmanager
    def opened(self, seed: int, weights: Mapping[str, Array] = {}) -> Iterator[Self]:
        """Run the block with a state of torch and Pyro that is its own. `weights` set the ``pyro.param``s."""
        store = pyro.get_param_store()
        # Pyro's validation would refuse fractional deaths.
        with isolated_torch(seed), store.scope(), pyro.validation_enabled(False):
            precision, initial = torch.get_default_dtype(), {}
            torch.set_default_dtype(torch.float64)
            try:
                self.run(0)
                # They may belong to a network that outlives this fit, and that the next must find untrained.
                self.weights = dict(store.named_parameters())
                initial = {name: values.detach().clone() for name, values in self.weights.items()}
                self._set_weights(weights)
                yield self
            finally:
                self._set_weights(initial)
                torch.set_default_dtype(precision)

    def run(self, horizon: int) -> Any:
        """Call the program. Its failure is reported with the line that it had reached."""
        checkpoint()
        try:
            with self:
                return self.function(self.deaths.clone(), self.exposure.clone(), horizon)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            at = [frames[0], *(one for one in frames if not one.filename.startswith(_LIBRARIES))][-1]
            raise FitError(
                f"{self.name} failed with horizon={horizon} in {at.filename}, line {at.lineno}:\n"
                f"    {at.line}\n{type(error).__name__}: {error}"
            ) from error

    def require_outputs(self, horizon: int) -> None:
        """Refuse wrong shapes before any long fitting."""
        traced: Any = poutine.trace(self.run)
        past, future = traced.get_trace(0), traced.get_trace(horizon)
        returned = future.nodes["_RETURN"]["value"]
        expected = (len(self.deaths), horizon)
        if (found := tuple(returned.shape) if torch.is_tensor(returned) else returned) != expected:
            raise InputError(
                f"{self.name} must return the future log rates as a tensor of the shape (age, horizon) = "
                f"{expected}, but it returned {found!r:.80}."
            )
        if not (latent := latent_sites(past)):
            raise InputError(f"{self.name} has nothing to fit. Draw its parameters with pyro.sample.")
        for name, site in latent.items():
            if site["fn"].support.is_discrete:
                raise InputError(f"In {self.name}, the site {name!r} is discrete. Sum it out, or observe it.")
            if future.nodes.get(name, site)["value"].shape != site["value"].shape:
                raise InputError(
                    f"In {self.name}, the shape of the site {name!r} depends on the horizon. A fit serves "
                    "every horizon, so draw the future in a site of its own."
                )

    def generate(self, draws: Mapping[str, Array], horizon: int, in_sample: int) -> dict[str, Array]:
        """Each draw's future. The first `in_sample` also give their fitted rates and likelihood, if any."""
        output = defaultdict(list)
        tensors = {name: tensor(values) for name, values in draws.items()}
        with torch.no_grad():
            for row, values in enumerate(zip(*tensors.values(), strict=True)):
                given = dict(zip(tensors, values, strict=True))
                output[FUTURE].append(poutine.condition(self.run, given)(horizon))
                if row < in_sample and self.of_deaths is not None:
                    output[FITTED].append(torch.log(self.of_deaths.mean / self.exposure))
                    output[LIKELIHOOD].append(self.of_deaths.log_prob(self.deaths)[self.observed])
            return {name: torch.stack(values).numpy() for name, values in output.items()}

    def _set_weights(self, weights: Mapping[str, Any]) -> None:
        for name in self.weights.keys() & weights.keys():
            self.weights[name].data.copy_(torch.as_tensor(weights[name]))

    def _pyro_sample(self, site: Any) -> None:
        if not site["is_observed"] or getattr(site["value"], "shape", None) != self.observed.shape:
            return
        cells = site["fn"]
        while isinstance(cells, Independent):
            cells = cells.base_dist
        if not cells.event_shape:
            if torch.equal(site["value"], self.deaths):
                self.of_deaths = cells
            if not self.observed.all():
                site["fn"] = (
                    cells.expand(self.observed.shape).mask(self.observed).to_event(site["fn"].event_dim)
                )


def latent_sites(trace: Any) -> dict[str, Any]:
    """The sites that are not observed. Those of the future are empty at a horizon of zero, and left out."""
    sites: Any = poutine.util.prune_subsample_sites(trace).iter_stochastic_nodes()
    return {name: site for name, site in sites if site["value"].numel()}


def _filled(data: MortalityData) -> tuple[Array, Array]:
    """Deaths and exposures, in which a missing cell has the rate of the years about it and no weight."""
    observed = data.observed.values
    rates = pd.DataFrame(np.where(observed, data.rates, np.nan)).interpolate(axis=1, limit_direction="both")
    exposure = np.where(observed, data.exposure, 1e-6)
    return np.where(observed, data.deaths, rates * exposure), exposure
