"""The HTML report: one file that needs no network, prints well and reads on a phone."""

from pathlib import Path

from stackmort._files import PathLike, atomic_path
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.errors import InputError


def write_report(source: Forecast | Fit, path: PathLike) -> Path:
    """Write the report of a forecast, or the comparison of a backtest, and return its path.

    Parameters
    ----------
    source
        A forecast or a backtest's result. A fit is reported by its default forecast, of 10 years.
    path
        The file to write. It is replaced whole or not at all.
    """
    if not isinstance(source, Forecast | Fit):
        raise InputError(
            f"A report is of a forecast, a fit or a backtest, but this is {type(source).__name__}. "
            "Give, for example, model.fit(data).forecast(horizon=10)."
        )
    # These load matplotlib, which importing stackmort must not.
    from stackmort.reporting._forecast_page import forecast_page
    from stackmort.reporting._page import house_style

    with house_style():
        page = forecast_page(source.forecast() if isinstance(source, Fit) else source)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace", newline="\n")
    return Path(path)
