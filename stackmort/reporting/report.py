"""The HTML report: one file that needs no network, prints well and reads on a phone."""

from pathlib import Path

from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.errors import InputError
from stackmort.evaluation.results import Backtest
from stackmort.reporting.measures import remembering
from stackmort.runtime.files import PathLike, atomic_path, expand
from stackmort.valuation.appraisal import Appraisal

Reported = Forecast | Fit | PanelForecast | PanelFit | Backtest | Appraisal


def write_report(source: Reported, path: PathLike, *, baseline: str | None = None) -> Path:
    """Write the report of a forecast or a valuation, or the comparison of a backtest, and return its path.

    Parameters
    ----------
    source
        A forecast, of one population or a panel, a backtest's result, or what `appraise` gives. A fit is
        reported by its default forecast, of 10 years.
    path
        The file to write. It is replaced whole or not at all.
    baseline
        For a backtest, the model that the others are compared with. By default the first.
    """
    if not isinstance(source, Reported):
        raise InputError(
            f"A report is of a forecast, a fit or a backtest, but this is {type(source).__name__}. "
            "Give, for example, model.fit(data).forecast(horizon=10)."
        )
    if baseline is not None and not isinstance(source, Backtest):
        raise InputError("Only a backtest has a baseline. Leave baseline out.")
    # These load matplotlib, which importing stackmort must not.
    from stackmort.reporting.backtest_page import backtest_page
    from stackmort.reporting.forecast_page import forecast_page
    from stackmort.reporting.joint_page import joint_page
    from stackmort.reporting.page import house_style
    from stackmort.reporting.value_page import value_page

    if isinstance(source, Fit | PanelFit):
        source = source.forecast()
    with house_style(), remembering():
        if isinstance(source, Backtest):
            page = backtest_page(source, baseline)
        elif isinstance(source, Appraisal):
            page = value_page(source)
        else:
            page = forecast_page(source) if isinstance(source, Forecast) else joint_page(source)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace", newline="\n")
    return expand(path)
