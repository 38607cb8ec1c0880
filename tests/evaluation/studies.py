"""Small backtests."""

import stackmort as sm
from tests.synthetic import population

POPULATIONS = {
    f"P{seed}": population(ages=range(60, 64), years=range(1980, 2010), seed=seed) for seed in range(5)
}
ONE = POPULATIONS["P0"]
SEXES = sm.Panel(
    {
        ("A", sex): population(ages=range(60, 64), years=range(1980, 2010), seed=seed, sex=sex)
        for seed, sex in enumerate(("male", "female"))
    }
)


def run(models, data=ONE, **options):
    defaults = {
        "origins": [1999, 2004],
        "horizon": 5,
        "window": 15,
        "draws": 200,
        "cache": None,
        "workers": 1,
    }
    return sm.backtest(models, data, **(defaults | options))
