"""What the Stan models share: their options, and the way from data to a forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.core.bridge import MarginalLikelihood, bridge_sample
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.fitting import require_data
from stackmort.core.in_sample import STATISTICS, as_posterior, count_draws, take_draws
from stackmort.core.joint import is_joint, shared_uniform
from stackmort.core.likelihood import Family
from stackmort.core.marginals import Marginals
from stackmort.core.model import resolve_seed
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.models.classical.design import Design, stan_code
from stackmort.models.classical.priors import IN_WORDS, Priors
from stackmort.models.classical.processes import future_marginals, sample_future
from stackmort.models.classical.simulation import simulate_deaths
from stackmort.models.classical.structure import Parameters, Structure, Terms
from stackmort.models.classical.warm_start import warm_start
from stackmort.stan.bound import Draws, Run
from stackmort.stan.embedded import Embedded
from stackmort.stan.sampling import Attempt, Sampled

YOUNGEST_LINEAR_AGE = 30
_TERMS = ("period", "age_level", "cohort", "index")


@dataclass(frozen=True, kw_only=True, repr=False)
class StanModel(Sampled, Terms):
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
        `draws` are taken from each chain, and more for as long as the fit has not converged, up to a limit.
    min_ess
        The effective sample size that every parameter must reach. Below 400, the limits on R-hat's excess
        over one (0.01) and on the share of divergences (0.2%) widen in proportion. For a quick fit, try
        ``draws=125, min_ess=50``.
    """

    family: Family = "negative_binomial"
    priors: Priors = field(default_factory=Priors)

    has_marginal_likelihood: ClassVar[bool] = True
    has_joint_form: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors is {self.priors!r}. Give, for example, Priors(drift_sd=0.01).")

    @property
    def stan_code(self) -> str:
        """The Stan program. All these models share it, and its data say which terms each has."""
        return stan_code()

    @property
    def description(self) -> str:
        return self._with_priors(super().description)

    def _with_priors(self, text: str) -> str:
        """A description, followed by the likelihood and the priors that this model has."""
        applies = dict.fromkeys([self.family, *self.dimensions], True) | {
            "line": not self.age_level,
            "loading": "free" in self.by_name.values(),
            "slope": any(term in ("slope", "falling") for term in self.period),
            "function": any(map(callable, self.by_name.values())),
        }
        lines = [line.format(**vars(self.priors)) for topic, line in IN_WORDS.items() if applies.get(topic)]
        return "\n- ".join([f"{text}\n\nPriors\n------", *lines])

    def check(self, data: MortalityData) -> None:
        super().check(data)
        ages, widths = data.ages, data.age_widths
        closed = np.isfinite(widths)
        if closed.sum() < (fewest := 1 + len(self.period)):
            raise UnsuitableDataError(
                f"{self.name} needs at least {fewest} ages below any open group. Give it more ages."
            )
        if self.cohort and (wide := np.flatnonzero(closed & (widths != 1))).size:
            raise UnsuitableDataError(
                f"{self.name} follows birth cohorts, which needs single years of age, but the group at age "
                f"{ages[wide[0]]} is {widths[wide[0]]:g} years wide. Use single ages, or a model with no "
                "cohort effect."
            )
        is_smooth = not self.age_level and all(term in ("flat", "slope", "curve") for term in self.period)
        if is_smooth and ages[0] < YOUNGEST_LINEAR_AGE:
            shape = "a gentle curve" if "curve" in self.period else "a straight line"
            raise UnsuitableDataError(
                f"{self.name} takes the log rate to be {shape} in age, which it is not below "
                f"{YOUNGEST_LINEAR_AGE}, and the ages start at {ages[0]}. Start later, as with --ages 50-90, "
                "or use another model."
            )
        if not self.age_level and not closed[-1] and ages[-1] < 100:
            raise UnsuitableDataError(
                f"{self.name} needs the middle of each age group, and the open group {ages[-1]}+ has none. "
                f"Leave it out with --ages {ages[0]}-{ages[-2]}, or use another model."
            )

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        structure = Structure(self, data)
        draws, diagnostics, _ = self._sample(structure, seed)
        posterior = as_posterior(
            self._parameters(draws) | {name: draws[name] for name in STATISTICS}, self.dimensions
        )
        # A saved fit does not hold functions, so it keeps their values.
        kept = {
            name: ("age", structure.shapes[name]) for name, term in self.by_name.items() if callable(term)
        }
        posterior = posterior.assign_coords(kept)
        labels = {name: values for name, values in structure.labels.items() if name in posterior.dims}
        return Fit(self, data, posterior.assign_coords(labels), diagnostics, seed)

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        structure, posterior = self._structure(fit), take_draws(fit.posterior)
        if is_joint(rng):
            # Populations share their uncertainty of the drift by taking like quantiles of it.
            mean_loadings = structure.loadings(posterior)[..., :-1].mean(axis=1)
            order = np.argsort((mean_loadings * posterior["drift"]).sum(axis=1))
            quantiles = shared_uniform(rng, "trend", "drift", (draws,))
            chosen = order[np.minimum(quantiles * order.size, order.size - 1).astype(int)]
        else:
            chosen = np.resize(rng.permutation(count_draws(fit.posterior)), draws)
        return sample_future(structure, {name: one[chosen] for name, one in posterior.items()}, horizon, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        return future_marginals(self._structure(fit), _thinned(fit, 2000), horizon)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return self._structure(fit).predictor(_thinned(fit, 500), fit.data.years).mean(axis=0)

    def posterior_log_rates(self, fit: Fit) -> Array:
        log_rates = self._structure(fit).predictor(take_draws(fit.posterior), fit.data.years)
        return log_rates.reshape(fit.posterior.sizes["chain"], -1, *log_rates.shape[1:])

    def log_marginal_likelihood(self, fit: Fit) -> MarginalLikelihood:
        structure = self._structure(fit)
        if not structure.known_loadings.any(axis=0).all():
            raise InputError(
                f"{self.name} centres the prior of a free loading on the data, so its marginal likelihood "
                "would flatter it. Compare it by leave-future-out validation instead."
            )
        # A fit does not keep the sampler's own coordinates, so they are drawn again.
        draws, _, stan_data = self._sample(structure, fit.seed)
        program = Embedded(stan_code(), stan_data)
        rng = np.random.default_rng([fit.seed, 0xB5])
        return bridge_sample(lambda z: program.evaluate(z)[0], draws["z"], rng)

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
            if any(getattr(parameters.model, name, None) != getattr(self, name) for name in _TERMS):
                raise InputError(f"This is a fit of {parameters.model!r}. Use fit.model.simulate(fit).")
            like = parameters.data if like is None else like
            rows = rng.integers(count_draws(parameters.posterior), size=1)
            parameters = take_draws(parameters.posterior, rows)
        if like is None:
            raise InputError("Simulating needs exposures. Give like=data, with the ages and years you want.")
        require_data(like)
        self.check(like)
        return simulate_deaths(Structure(self, like), parameters, rng)

    def _structure(self, fit: Fit) -> Structure:
        return Structure(self, fit.data, fit.posterior.coords)

    def _sample(self, structure: Structure, seed: int) -> tuple[Draws, Diagnostics, Any]:
        """The program's draws, the verdict on them, and the data that the program was given."""
        design = Design(structure)
        rng = np.random.default_rng(seed)
        scales = None
        # After the warm start, the seven steps of depth three are enough to cross the posterior. If they
        # are not, it is made again where the chains went, and then the steps become smaller and more.
        bold = Attempt(20 + min(40, self.min_ess // 10), 0.8, 3, 4)
        for attempts in (
            [bold],
            [bold._replace(max_depth=4), Attempt(200, 0.93, 6, 6), Attempt(400, 0.99, 8, 10)],
        ):
            stan_data = warm_start(design, scales)
            # Starts wider than the posterior give R-hat something to detect.
            starts = [{"z": z} for z in 1.3 * rng.standard_normal((self.chains, stan_data["n_white"]))]
            run = Run(chains=self.chains, draws=self.draws, starts=starts, step_size=0.3, may_decompose=False)
            program = self.bind(stan_code(), stan_data)
            draws, diagnostics = self.sample_posterior(program, run, attempts, self._parameters, rng)
            if diagnostics.ok:
                break
            scales = np.median(draws["scales"], axis=(0, 1))
        return draws, diagnostics, stan_data

    def _parameters(self, draws: Draws) -> Draws:
        """The model's parameters among the program's draws."""
        draws = draws | dict(zip(self.by_name, np.moveaxis(draws["loadings"], 2, 0), strict=True))
        return {name: draws[name] for name in self.dimensions}


def _thinned(fit: Fit, most: int) -> Parameters:
    count = count_draws(fit.posterior)
    return take_draws(fit.posterior, np.linspace(0, count - 1, min(most, count)).astype(np.int64))
