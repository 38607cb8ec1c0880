"""The public names that `catalogue`, `reading`, `life_tables` and `valuation` do not list themselves."""

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.hierarchical import Hierarchical
from stackmort.averaging.rules import pseudo_bma_plus_weights, pseudo_bma_weights, stacking_weights
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.catalogue.default import Default, recommended
from stackmort.catalogue.forecasting import forecast, published
from stackmort.catalogue.relative import Relative
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.saved import load
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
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
from stackmort.external import External
from stackmort.models.classical.priors import Priors
from stackmort.models.panel import PanelModel
from stackmort.models.relative import RelativeFit
from stackmort.models.state_space import Emission, LatentProcess, Likelihood
from stackmort.models.vae import VAESelection
from stackmort.reporting.report import write_report, write_results

__all__ = [
    "Backtest",
    "ConvergenceWarning",
    "Default",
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
    "backtest",
    "forecast",
    "load",
    "pseudo_bma_plus_weights",
    "pseudo_bma_weights",
    "published",
    "recommended",
    "score",
    "stacking_weights",
    "write_report",
    "write_results",
]
