"""Sampling until the chains have converged, or until it is clear that they will not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from stackmort.core.convergence import MIN_ESS, diagnose, diverges
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.model import MortalityModel, Purpose
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import require_choice, require_integer
from stackmort.runtime.parallel import checkpoint
from stackmort.stan.bound import Bound, Draws, Run
from stackmort.stan.cmdstan import CmdStan, find_installation
from stackmort.stan.embedded import Embedded


class Attempt(NamedTuple):
    """A warm-up, and the most batches of draws that may follow it."""

    warmup: int
    acceptance: float
    max_depth: int
    batches: int


@dataclass(frozen=True, kw_only=True, repr=False)
class Sampled(MortalityModel):
    """A model that Stan samples. `StanModel` describes the options."""

    engine: str = "embedded"
    chains: int = 4
    draws: int = 500
    min_ess: int = MIN_ESS

    runs_natively: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("engine", self.engine, ("embedded", "cmdstan"))
        require_integer("chains", self.chains)
        require_integer("draws", self.draws, minimum=10)
        require_integer("min_ess", self.min_ess, minimum=20)

    def bind(self, code: str, data: Mapping[str, Any]) -> Bound:
        """A program with its data, on this model's engine."""
        return (Embedded if self.engine == "embedded" else CmdStan)(code, data)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if self.engine == "cmdstan":
            find_installation()

    def adapted_to(self, purpose: Purpose) -> Self:
        # A user who asks for more than the default wants precision, or has a posterior that mixes badly.
        is_precise = self.chains * self.draws > Sampled.chains * Sampled.draws or self.min_ess > MIN_ESS
        if is_precise or not purpose.quick:
            return self
        return replace(self, chains=2, draws=min(300, self.draws), min_ess=min(100, self.min_ess))

    def sample_posterior(
        self,
        program: Bound,
        run: Run,
        attempts: Sequence[Attempt],
        watched: Callable[[Draws], Draws],
        rng: np.random.Generator,
    ) -> tuple[Draws, Diagnostics]:
        """Draws by (chain, draw, ...), and the verdict on the variables that `watched` picks from them.

        Chains that are merely too short are continued. If they diverge or stay unmixed, the next attempt
        starts where they ended.
        """
        for attempt in attempts:
            run = replace(
                run, warmup=attempt.warmup, acceptance=attempt.acceptance, max_depth=attempt.max_depth
            )
            batches = []
            for number in range(attempt.batches):
                checkpoint()
                # Chains that miss at first mostly miss narrowly.
                size = self.draws // 2 if number == 1 else self.draws
                batch, metric = program.sample(replace(run, draws=size, seed=int(rng.integers(1, 2**31))))
                batches.append(batch)
                draws = {name: np.concatenate([one[name] for one in batches], axis=1) for name in batch}
                diagnostics = diagnose(watched(draws), draws, self.min_ess)
                if diagnostics.ok:
                    return draws, diagnostics
                ends = [
                    {name: batch[name][at, -1] for name in program.parameters} for at in range(run.chains)
                ]
                step_size = float(np.median(batch["stepsize__"]))
                run = replace(run, starts=ends, metric=metric, step_size=step_size, warmup=0)
                if diverges(diagnostics.figures, self.min_ess) and attempt.acceptance < 0.95:
                    break
        return draws, diagnostics
