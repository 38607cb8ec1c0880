"""What ``stackmort backtest`` prints."""

import pandas as pd

from stackmort.cli.terminal import notice, print_table
from stackmort.evaluation import typeset
from stackmort.evaluation.results import Backtest, best_models, calibration, summarise

_FORMATS = {
    **dict.fromkeys(("cases", "wins"), "d"),
    **dict.fromkeys(("crps_ratio", "low", "high"), ".3f"),
    "p_value": "",
    **dict.fromkeys(("log_score", "cover80", "cover95"), ".3f"),
    **dict.fromkeys(("unconverged", "failed"), "d"),
}
_QUANTITIES = {
    "life_expectancy": "life expectancy",
    "annuity": "annuity",
    "sex_gap": "sex gap",
    "total_deaths": "sexes' total",
}


def print_backtest(result: Backtest, baseline: str) -> None:
    """Each model's skill on single cells, and how well its intervals held what users take away."""
    summary, best = summarise(result, baseline), best_models(result)
    table = summary.rename(columns={"crps_ratio_low": "low", "crps_ratio_high": "high"})
    table["p_value"] = table["p_value"].dropna().map(typeset.p_value)
    print_table(
        f"CRPS against {baseline}, with a 95% interval over {summary.attrs['resample']}s", table, _FORMATS
    )
    if best["p_value"].count() > 1:
        print(f"Could be the best (90% model confidence set): {', '.join(best.index[best['included']])}\n")
    cells = {
        _QUANTITIES[name]: scores.apply("{0.cover95:.2f} ({0.rms_z:.2f})".format, axis=1)
        for name, scores in calibration(result).items()
        if name in _QUANTITIES
    }
    if cells:
        title = "In the last tested year, the share inside the 95% interval (and rms z, which should be 1)"
        print_table(title, pd.DataFrame(cells, summary.index), dict.fromkeys(cells, ""))
    for note in typeset.caveats(summary, best):
        notice(note)
