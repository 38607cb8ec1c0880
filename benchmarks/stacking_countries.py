"""The four-country study of Barigou, Goffard, Loisel and Salhi: males 50-90, tested on 2009-2018.

LC, RH, APC, CBD and M6 are fitted to 1979-1998, validated on 1999-2008, and fitted again to 1979-2008. Their
slides, and StanMoMo's present code, spread the stacking weights more than we do, for two reasons:

- Our cohort process forecasts unseen cohorts better, which gives RH more weight. ``--japan-densities`` shows
  that, by comparing each validation cell's density with StanMoMo's.
- Our prior gives each age's level an sd of 2, where StanMoMo's manual has N(0, 100). RH has a level for each
  age, so under the wider prior BMA prefers M6 for the UK, as the slides do. The leads by sd show that.

The slides' scores are on another scale, and their log score is a loss, so only ranks can be compared.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, classical, kept, parser, population, show
from stackmort.averaging.validation import density_table

COUNTRIES = {"FRATNP": "France", "GBR_NP": "UK", "USA": "USA", "JPN": "Japan"}
RULES = ("bma", "stacking", "pseudo-bma")
COLOURS = dict(zip(RULES, ("#E69F00", "#0072B2", "#009E73"), strict=True))


def kept_fit(name: str, data: sm.MortalityData) -> sm.EnsembleFit:
    """The five models under every rule, from ``benchmarks/output`` if the fit is there."""
    path = OUTPUT / "stacking-fits" / f"{name}.nc"
    if not path.exists():
        sm.Ensemble(classical(), weighting="bma", exclude_shocks=False).fit(data, seed=1).save(path)
    return sm.load(path)


def draw(results: dict[str, tuple[sm.MortalityData, dict[str, sm.Forecast]]], path: Path) -> None:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(3, len(results), sharex=True)
    quantities = {
        "Log rate at 65": lambda source: np.log(source.rates.sel(age=65)),
        "Log rate at 85": lambda source: np.log(source.rates.sel(age=85)),
        "Survival from 50 to 90": lambda source: sm.survival_probability(source, age=50, until=90),
    }
    for column, (country, (data, forecasts)) in zip(panels.T, results.items(), strict=True):
        column[0].set_title(country)
        for axes, quantity in zip(column, quantities.values(), strict=True):
            for rule, style in zip(RULES, ("-", "--", ":"), strict=True):
                band = quantity(forecasts[rule]).quantile([0.025, 0.975], "draw")
                axes.plot(band["year"], band.T, style, color=COLOURS[rule])[0].set_label(rule)
            observed = quantity(data.sel(year=slice(1995, 2018)))
            axes.plot(observed["year"], observed, ".", color="0.2", label="observed")
            axes.spines[["top", "right"]].set_visible(False)
    for axes, label in zip(panels[:, 0], quantities, strict=True):
        axes.set_ylabel(label)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=90)


def gain_by_cohort(fit: sm.EnsembleFit, theirs: Path) -> pd.DataFrame:
    """Our validation log density less StanMoMo's, by how much of each cohort the fit had seen."""
    ours = density_table(fit.validation_density).sort_index(level=["year", "age"])
    origin, age, year = (ours.index.get_level_values(name) for name in ("origin", "age", "year"))
    years_seen = origin - (year - age) - AGES.start + 1
    kind = np.select([years_seen < 1, years_seen <= 3], ["unseen", "seen for 1-3 years"], "older")
    return (ours - pd.read_csv(theirs)[ours.columns].to_numpy()).groupby(kind).mean()


def lead_of_rh(data: sm.MortalityData, level_sd: float) -> float:
    """RH's log marginal likelihood less M6's. RH has a level for each age, so a wide prior costs it more."""
    rh, m6 = (
        model(priors=sm.Priors(level_sd=level_sd), exclude_shocks=False).fit(data, seed=1)
        for model in (sm.RH, sm.M6)
    )
    return rh.log_marginal_likelihood().value - m6.log_marginal_likelihood().value


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--japan-densities",
        type=Path,
        metavar="CSV",
        help="StanMoMo's validation log densities for Japan: a column for each model, rows by year and age",
    )
    args = arguments.parse_args()
    results = {}
    for code, country in COUNTRIES.items():
        data = population(args.hmd, code).sel(age=AGES)
        fit = kept_fit(code, data.sel(year=slice(1979, 2008)))
        final = fit.member_diagnostics.query("stage == 'final'").set_index("model")
        evidence = final[["log_marginal_likelihood", "log_marginal_likelihood_error"]]
        show(f"{country}: weights", fit.all_weights[list(RULES)].join(evidence).join(fit.validation_scores))
        leads = pd.Series(
            {
                sd: kept(f"stacking-fits/{code}-lead-{sd}", partial(lead_of_rh, fit.data, sd))
                for sd in (2, 10, 100)
            }
        )
        show(f"{country}: RH's lead over M6, by the prior sd of the levels", leads, 0)
        fits = {rule: fit.reweighted(rule) for rule in RULES} | dict(fit.members)
        forecasts = {name: one.forecast() for name, one in fits.items()}
        scores = pd.DataFrame({name: sm.score(forecast, data) for name, forecast in forecasts.items()}).T
        for name, forecast in forecasts.items():
            survival = sm.survival_probability(forecast, age=50, until=90).sel(year=2018)
            scores.loc[name, ["survival_low", "survival", "survival_high"]] = np.quantile(
                survival, [0.025, 0.5, 0.975]
            )
        observed = float(sm.survival_probability(data, age=50, until=90).sel(year=2018))
        show(
            f"{country}: scores on 2009-2018, and survival from 50 to 90 in 2018 (observed {observed:.3f})",
            scores,
            4,
        )
        results[country] = data, forecasts
        if code == "JPN" and args.japan_densities:
            show("Japan: gain over StanMoMo", gain_by_cohort(fit, args.japan_densities), 2)
    draw(results, OUTPUT / "stacking-countries.png")


if __name__ == "__main__":
    main()
