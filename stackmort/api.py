"""Every public name but the models, which `catalogue` lists. Each is supported for good."""

from stackmort.actuarial import (
    annuity,
    appraise,
    death_probability,
    life_expectancy,
    life_table,
    project,
    read_table,
    summarise,
    survival_probability,
    value,
    write_death_probabilities,
    write_improvements,
)
from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.hierarchical import Hierarchical
from stackmort.averaging.rules import pseudo_bma_plus_weights, pseudo_bma_weights, stacking_weights
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.catalogue import Relative, recommended
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.external import External
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import load
from stackmort.data.download import download
from stackmort.data.example import load_example
from stackmort.data.lives import tabulate
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel, read_panel
from stackmort.data.reading import read
from stackmort.data.tables.scales import read_improvements
from stackmort.errors import (
    ConvergenceWarning,
    FitError,
    InputError,
    PlausibilityWarning,
    StackmortError,
    StackmortWarning,
    UnsuitableDataError,
)
from stackmort.evaluation.backtest import backtest
from stackmort.evaluation.results import Backtest
from stackmort.evaluation.scores import score
from stackmort.models.classical.priors import Priors
from stackmort.models.panel import PanelModel
from stackmort.models.relative import RelativeFit
from stackmort.models.state_space import Emission, LatentProcess, Likelihood
from stackmort.models.vae import VAESelection
from stackmort.reporting.report import write_report

__all__ = [
    "Backtest",
    "ConvergenceWarning",
    "Diagnostics",
    "Emission",
    "Ensemble",
    "EnsembleFit",
    "External",
    "Fit",
    "FitError",
    "Forecast",
    "Hierarchical",
    "InputError",
    "LatentProcess",
    "LeaveFutureOut",
    "Likelihood",
    "Marginals",
    "MortalityData",
    "MortalityModel",
    "Panel",
    "PanelFit",
    "PanelForecast",
    "PanelModel",
    "PlausibilityWarning",
    "Priors",
    "Relative",
    "RelativeFit",
    "StackmortError",
    "StackmortWarning",
    "UnsuitableDataError",
    "VAESelection",
    "annuity",
    "appraise",
    "backtest",
    "death_probability",
    "download",
    "life_expectancy",
    "life_table",
    "load",
    "load_example",
    "project",
    "pseudo_bma_plus_weights",
    "pseudo_bma_weights",
    "read",
    "read_improvements",
    "read_panel",
    "read_table",
    "recommended",
    "score",
    "stacking_weights",
    "summarise",
    "survival_probability",
    "tabulate",
    "value",
    "write_death_probabilities",
    "write_improvements",
    "write_report",
]
