"""Draw the pictures of docs/variational.md.

python -m benchmarks.variational_pictures
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stackmort as sm
from benchmarks import harness
from benchmarks.vae import TANH_ONLY, Study

IMAGES = harness.ROOT / "docs" / "images"


def sweden(hmd: Path) -> Figure:
    data = harness.population(hmd, "SWE").sel(age=slice(0, 100))
    fit = sm.StateSpace(emission="radial").fit(data.sel(year=slice(1952, 2011)), seed=1)
    figure = Figure((11, 3.9), layout="constrained")
    loadings, levels, rates = figure.subplots(1, 3)
    sm.plots.parameter(fit, "loading", ax=loadings)
    sm.plots.parameter(fit, "level", ax=levels)
    sm.plots.fan(fit.forecast(10), [20, 40, 60, 80], data=data, ax=rates)
    return figure


def fifty_years(fits: dict[str, sm.Fit]) -> Figure:
    figure = Figure((11, 7), layout="constrained")
    upper, lower = figure.subplots(2, len(fits), sharey="row")
    for (name, fit), by_age, by_year in zip(fits.items(), upper, lower, strict=True):
        forecast = fit.forecast(50, draws=2000)
        last = fit.data.rates.isel(year=-1)
        by_age.semilogy(last["age"], 1000 * last, "k.", markersize=3, label=f"{int(last['year'])}, observed")
        for ahead in (10, 30, 50):
            rates = forecast.rates.isel(year=ahead - 1)
            by_age.semilogy(rates["age"], 1000 * np.median(rates, axis=0), label=int(rates["year"]))
        by_age.set(title=name, xlabel="Age")
        sm.plots.life_expectancy(forecast, age=65, ax=by_year)
    upper[0].set_ylabel("Deaths per 1,000 person-years")
    upper[0].legend(frameon=False)
    return figure


def inside(fit: sm.Fit) -> Figure:
    found = fit.posterior.isel(chain=0, draw=0)
    figure = Figure((9, 3.4), layout="constrained")
    latent, sensitivity = figure.subplots(1, 2)
    latent.plot(found["year"], found["latent"])
    latent.set(title="Latent", xlabel="Year")
    for year in (1970, 1985, 2000, 2015):
        sensitivity.plot(found["age"], found["sensitivity"].sel(year=year), label=year)
    sensitivity.set(title="Sensitivity of the log rate to the latent", xlabel="Age")
    sensitivity.legend(frameon=False, ncols=2)
    return figure


def main() -> None:
    hmd = harness.parser(__doc__).parse_args().shared / "data/hmd"
    japan, usa = (Study(hmd).data(country) for country in ("JPN", "USA"))
    fits = {
        "Japan, VAELC()": sm.VAELC().fit(japan, seed=1),
        "Japan, 50-1-3 with tanh units only": TANH_ONLY.fit(japan, seed=1),
        "USA, VAELC()": sm.VAELC().fit(usa, seed=1),
    }
    IMAGES.mkdir(exist_ok=True)
    sweden(hmd).savefig(IMAGES / "state-space-sweden.png", dpi=90)
    fifty_years(fits).savefig(IMAGES / "vae-fifty-years.png", dpi=90)
    inside(fits["Japan, VAELC()"]).savefig(IMAGES / "vae-japan.png", dpi=90)


if __name__ == "__main__":
    main()
