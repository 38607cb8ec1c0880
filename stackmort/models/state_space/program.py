"""The paper's model and its guide, as Pyro programs."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from stackmort.errors import InputError
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.parts import LatentProcess

#: The names of our own parameters begin with this, so that a user's may be anything else.
OURS = "stackmort."


class LevelAndTrend(LatentProcess):
    """The paper's equations (2) and (3)."""

    states = 2

    def step(self, state: Tensor) -> Any:
        level, trend = state.unbind(-1)
        ones = state.new_ones(state.shape[-2])
        drift = _param("drift", 0 * ones)
        persistence = _param("persistence", 0.7 * ones, constraints.unit_interval)
        step_sd = _param("step_sd", torch.stack([ones, 0.3 * ones], -1), constraints.positive)
        return dist.Normal(torch.stack([level + trend, drift + persistence * (trend - drift)], -1), step_sd)


class Program:
    """A `model` and a `guide` for Pyro's SVI, which train the parameters of an `Objective` and their own.

    The states of all the years are one sample site, by (year, factor, state), which costs far less than a
    site for each year. As in `Objective`, the guide's levels are held as the emission's inputs, with a matrix
    that unmixes them. That lets the factors turn without upsetting the fit to the deaths.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.process = objective, objective.model.process or LevelAndTrend()
        self.zeros = objective.deaths.new_zeros(*objective.inputs.shape, self.process.states)
        self._unmixing = objective.unmixing.detach()

    def model(self) -> None:
        objective, observed = self.objective, self.objective.exposure > 0
        # Where Pyro draws several paths at once, it keeps two axes of length one for the plates.
        states = pyro.sample("states", dist.ImproperUniform(constraints.real, (), self.zeros.shape))
        before = _param("before", self.zeros[:1]).expand_as(states[..., :1, :, :])
        steps = _checked("step", self.process.step, torch.cat([before, states[..., :-1, :, :]], -3))
        pyro.factor("process", steps.log_prob(states).reshape(*states.shape[:-3], -1).sum(-1))

        inputs = states[..., 0].squeeze((1, 2)) @ objective.unmixing.inverse() + objective.offset
        expected = objective.exposure.where(observed, 1) * objective.log_rates(inputs).exp()
        with pyro.plate("year", dim=-2), pyro.plate("age", dim=-1):
            pyro.sample("deaths", self._deaths(expected).mask(observed), obs=objective.deaths)

    def guide(self) -> None:
        mean, innovating, sd = self.approximation()
        new = pyro.sample("new", dist.Normal(0, sd).to_event(3), infer={"is_auxiliary": True})
        columns = new.reshape(-1, *mean.shape).permute(2, 1, 3, 0)
        departures = torch.linalg.solve_triangular(innovating, columns.flatten(1, 2), upper=False)
        departures = departures.reshape(columns.shape).permute(3, 1, 0, 2).reshape(new.shape)
        pyro.sample("states", dist.Delta(mean + departures, event_dim=3))

    def approximation(self) -> tuple[Tensor, Tensor, Tensor]:
        """The paper's guide, in which a state's departure from its mean leans on last year's departures.

        It gives the mean; for each factor, the triangular matrix that turns all its departures, year by year,
        into their new parts; and the standard deviations of those. The trend leans on the level too.
        It also hands the objective's parameters to Pyro, and turns its unmixing as far as Pyro has learned.
        """
        objective, (years, factors, states) = self.objective, self.zeros.shape
        for place, values in enumerate([*objective.of_emission, objective.inputs]):
            pyro.param(f"{OURS}fit.{place}", values)
        objective.unmixing = self._unmixing @ _param("turn", torch.eye(factors).double())
        mean = torch.cat([objective.levels()[..., None], _param("others", self.zeros)[..., 1:]], -1)
        carry = _param("carry", self.zeros[1:].diag_embed(), constraints.interval(-1, 1)).tril()
        blocks = carry.movedim(0, -1).diag_embed(-1, 1, 3).reshape(factors, years * states, -1)
        return mean, torch.eye(years * states) - blocks, _param("sd", self.zeros + 0.2, constraints.positive)

    def _deaths(self, expected: Tensor) -> Any:
        """The paper's equation (1), or the family that takes its place."""
        if (family := self.objective.model.family) == "poisson":
            return dist.Poisson(expected)
        if family != "negative_binomial":
            return _checked("deaths", family.deaths, expected)
        shape = _param("dispersion", expected.new_tensor(2500.0), constraints.positive)
        return dist.NegativeBinomial(shape, logits=(expected / shape).log())


def _param(name: str, start: Tensor, constraint: Any = constraints.real) -> Any:
    return pyro.param(OURS + name, start.clone, constraint)


def _checked(name: str, method: Any, given: Tensor) -> Any:
    """What a part's method returns. A distribution of the wrong shape would quietly broadcast."""
    law = method(given)
    is_right = isinstance(law, TorchDistributionMixin) and law.shape() == given.shape
    if not is_right or (name == "deaths" and law.event_shape):
        raise InputError(
            f"{type(method.__self__).__name__}.{name} must return one of pyro.distributions with the shape "
            f"of its argument, here {tuple(given.shape)}, but it returned {law!r:.80}."
        )
    return law
