"""What the Stan models share: their options, and the way from data to a forecast."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.arrays import Array
from stackmort.core.bridge import MarginalLikelihood, bridge_sample
from stackmort.core.fit import Fit
from stackmort.core.joint import is_joint, shared_uniform
from stackmort.core.likelihood import FAMILIES, Family
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, Purpose, require_data, resolve_seed
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_choice, require_integer
from stackmort.models.classical.design import Design
from stackmort.models.classical.engines import ENGINES
from stackmort.models.classical.priors import Priors
from stackmort.models.classical.processes import future_marginals, sample_future
from stackmort.models.classical.program import source
from stackmort.models.classical.sampling import MIN_ESS, Goal, sample_posterior
from stackmort.models.classical.simulation import simulate_deaths
from stackmort.models.classical.structure import ClassicalStructure, Parameters
from stackmort.models.classical.terms import Terms
from stackmort.models.classical.warm_start import WarmStart, warm_start

YOUNGEST_LINEAR_AGE = 30
_DENSITY_DRAWS = 2000
_LEAST_ESS = 20
_DIMENSIONS = {
    "level": ("age",),
    "loading": ("age",),
    "period": ("factor", "year"),
    "drift": ("factor",),
    "period_scale": ("factor",),
    "period_correlation": ("pair",),
    "cohort_effect": ("cohort",),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class StanModel(MortalityModel):
    """A classical model, sampled by Stan.

    Parameters
    ----------
    family
        ``"negative_binomial"`` gives each cell its own gamma factor; ``"poisson"`` does not.
    priors
        See `Priors`.
    engine
        ``"embedded"`` needs nothing installed; ``"cmdstan"`` drives an installed CmdStan.
    chains, draws
        `draws` are taken from each chain, and as many again each time that the fit has not yet converged.
    min_ess
        The effective sample size that every parameter must reach. Below 400, the limits on R-hat's excess
        over one (0.01) and on the share of divergences (0.2%) widen in proportion. For a quick fit, try
        ``draws=125, min_ess=50``.
    """

    family: Family = "negative_binomial"
    priors: Priors = field(default_factory=Priors)
    engine: str = "embedded"
    chains: int = 4
    draws: int = 500
    min_ess: int = MIN_ESS

    has_marginal_likelihood: ClassVar[bool] = True
    has_joint_form: ClassVar[bool] = True
    _program: ClassVar[str]

    def __post_init__(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_choice("engine", self.engine, ENGINES)
        require_integer("chains", self.chains)
        require_integer("draws", self.draws, minimum=10)
        require_integer("min_ess", self.min_ess, minimum=_LEAST_ESS)
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors is {self.priors!r}. Give, for example, Priors(drift_sd=0.01).")

    @property
    @abstractmethod
    def _terms(self) -> Terms:
        """The terms of the predictor."""

    @property
    def stan_code(self) -> str:
        """The Stan program, with its includes filled in."""
        return source(self._program)

    def check(self, data: MortalityData) -> None:
        super().check(data)
        ENGINES[self.engine].check()
        ages, widths, terms = data.ages, data.age_widths, self._terms
        closed = np.isfinite(widths)
        if closed.sum() < (fewest := 1 + terms.factors):
            raise UnsuitableDataError(
                f"{self.name} needs at least {fewest} ages below any open group. Give it more ages."
            )
        if terms.cohort_constraints and (wide := np.flatnonzero(closed & (widths != 1))).size:
            raise UnsuitableDataError(
                f"{self.name} follows birth cohorts, which needs single years of age, but the group at age "
                f"{ages[wide[0]]} is {widths[wide[0]]:g} years wide. Use single ages, or a model with no "
                "cohort effect."
            )
        if not terms.has_age_level and ages[0] < YOUNGEST_LINEAR_AGE:
            shape = "a straight line" if max(terms.degrees) == 1 else "a gentle curve"
            raise UnsuitableDataError(
                f"{self.name} takes the log rate to be {shape} in age, which it is not below "
                f"{YOUNGEST_LINEAR_AGE}, and the ages start at {ages[0]}. Start later, as with --ages 50-90, "
                "or use another model."
            )
        if not terms.has_age_level and not closed[-1] and ages[-1] < 100:
            raise UnsuitableDataError(
                f"{self.name} needs the middle of each age group, and the open group {ages[-1]}+ has none. "
                f"Leave it out with --ages {ages[0]}-{ages[-2]}, or use another model."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        start = self._warm_start(data)
        parameters, diagnostics = sample_posterior(
            start, ENGINES[self.engine], Goal(self.min_ess), chains=self.chains, draws=self.draws, seed=seed
        )
        return Fit(self, data, _labelled(parameters, start.design.structure), diagnostics, seed)

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        structure = ClassicalStructure(self._terms, fit.data)
        if is_joint(rng):
            # Populations share their uncertainty of the drift by taking like quantiles of it.
            posterior = _take(fit, np.arange(_count(fit)))
            order = np.argsort((structure.loadings(posterior).mean(axis=1) * posterior["drift"]).sum(axis=1))
            quantiles = shared_uniform(rng, "trend", "drift", (draws,))
            chosen = order[np.minimum(quantiles * order.size, order.size - 1).astype(int)]
        else:
            chosen = np.resize(rng.permutation(_count(fit)), draws)
        return sample_future(structure, _take(fit, chosen), horizon, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        return future_marginals(
            ClassicalStructure(self._terms, fit.data),
            _take(fit, _thinned(fit, _DENSITY_DRAWS)),
            self.priors,
            horizon,
        )

    def fitted_log_rates(self, fit: Fit) -> Array:
        draws = _take(fit, _thinned(fit, 500))
        return ClassicalStructure(self._terms, fit.data).predictor(draws, fit.data.years).mean(axis=0)

    def posterior_log_rates(self, fit: Fit) -> Array:
        draws = _take(fit, np.arange(_count(fit)))
        log_rates = ClassicalStructure(self._terms, fit.data).predictor(draws, fit.data.years)
        return log_rates.reshape(fit.posterior.sizes["chain"], -1, *log_rates.shape[1:])

    def log_marginal_likelihood(self, fit: Fit) -> MarginalLikelihood:
        start = self._warm_start(fit.data)
        coordinates = start.design.coordinates(_take(fit, np.arange(_count(fit))))
        points = start.program.pack(coordinates, (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]))
        rng = np.random.default_rng(np.random.SeedSequence(fit.seed, spawn_key=(0xB5,)))
        return bridge_sample(lambda some: start.program.evaluate_all(some)[0], points, rng)

    def simulate(
        self,
        parameters: Fit | Mapping[str, ArrayLike],
        like: MortalityData | None = None,
        *,
        seed: int | None = None,
    ) -> MortalityData:
        """Simulate deaths from this model.

        Parameters
        ----------
        parameters
            A fit of this model, of which one posterior draw is used, or values named as in its posterior.
            Without ``period``, the indexes are drawn from ``drift``, ``period_scale`` and
            ``period_correlation`` (CBD, M6 and M7 then take their means from ``level``). Without
            ``cohort_effect``, it is drawn from ``cohort_scale`` and ``cohort_persistence``.
        like
            Gives the ages, years and exposures. By default the fit's data.
        """
        rng = np.random.default_rng(resolve_seed(seed))
        if isinstance(parameters, Fit):
            if type(parameters.model) is not type(self):
                raise InputError(f"This is a fit of {parameters.model.name}. Use fit.model.simulate(fit).")
            like = parameters.data if like is None else like
            parameters = _take(parameters, rng.integers(_count(parameters), size=1))
        if like is None:
            raise InputError("Simulating needs exposures. Give like=data, with the ages and years you want.")
        require_data(like)
        self.check(like)
        return simulate_deaths(
            ClassicalStructure(self._terms, like), parameters, like, self.family != "poisson", rng
        )

    def adapted_to(self, purpose: Purpose) -> Self:
        # A user who asks for more than the default wants precision, or has a posterior that mixes badly.
        is_precise = self.chains * self.draws > StanModel.chains * StanModel.draws or self.min_ess > MIN_ESS
        if is_precise or not purpose.quick:
            return self
        # Densities integrate the drift and the future steps exactly, so a few posterior draws are enough.
        return replace(self, chains=2, draws=100, min_ess=_LEAST_ESS)

    def _warm_start(self, data: MortalityData) -> WarmStart:
        design = Design.centred(
            ClassicalStructure(self._terms, data), data, self.priors, self.family != "poisson"
        )
        return warm_start(self.stan_code, design)


def _count(fit: Fit) -> int:
    return fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]


def _thinned(fit: Fit, most: int) -> NDArray[np.int64]:
    return np.linspace(0, _count(fit) - 1, min(most, _count(fit))).astype(np.int64)


def _take(fit: Fit, draws: NDArray[np.int64]) -> Parameters:
    return {
        str(name): values.values.reshape(-1, *values.shape[2:])[draws]
        for name, values in fit.posterior.items()
    }


def _labelled(parameters: Parameters, structure: ClassicalStructure) -> xr.Dataset:
    posterior = xr.Dataset(
        {name: (("chain", "draw", *_DIMENSIONS.get(name, ())), values) for name, values in parameters.items()}
    )
    factors = structure.terms.factors
    labels = {
        "age": structure.ages,
        "year": structure.years,
        "cohort": structure.cohorts,
        "factor": np.arange(1, factors + 1),
        "pair": [
            f"{first + 1}-{second + 1}" for second, first in zip(*np.tril_indices(factors, -1), strict=True)
        ],
    }
    return posterior.assign_coords(
        {name: labels.get(str(name), np.arange(size)) for name, size in posterior.sizes.items()}
    )
