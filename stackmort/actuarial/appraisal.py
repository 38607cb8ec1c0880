"""The figures of a valuation: the best estimate, the capital measures, and where the risk comes from."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from operator import methodcaller
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.actuarial.book import Payments
from stackmort.actuarial.cash_flows import CashFlows, expected_cash_flows
from stackmort.actuarial.futures import Futures
from stackmort.actuarial.improvements import project
from stackmort.actuarial.luck import values_with_luck
from stackmort.arrays import Array
from stackmort.core import progress
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.mixture import Mixture
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.parallel import serial_blas
from stackmort.core.predictive import Predictive
from stackmort.data.members.book import Book
from stackmort.errors import StackmortWarning

RUN_OFF = 0.995
#: Solvency II's standard formula for longevity risk lowers every q by a fifth, for good.
STRESS = 0.8
_MEMBER_DRAWS = 1000


@dataclass(frozen=True)
class MortalityBasis:
    """A fit, the arguments of its forecast, and any base tables that take its improvements."""

    fit: Fit | PanelFit
    options: Mapping[str, Any]
    #: The fit of each sex, as a key of the panel; the one key is None if there is no panel.
    keys: Mapping[str, tuple[str, str] | None]
    tables: Mapping[str, xr.DataArray] = field(default_factory=dict)
    base_year: int = 0

    @property
    def fits(self) -> dict[str, Fit]:
        return self.by_sex(self.fit)

    def by_sex(self, whole: Any) -> dict[str, Any]:
        """The parts of the fit, or of its forecast."""
        return {sex: whole if key is None else whole[key] for sex, key in self.keys.items()}

    def forecast(self) -> Forecast | PanelForecast:
        return self.fit.forecast(**self.options)

    def futures(self, forecasts: Mapping[str, Forecast], book: Book) -> Futures:
        forecasts = dict(forecasts)
        for sex in self.tables.keys() & forecasts.keys():
            forecasts[sex] = project(self.tables[sex], forecasts[sex], base_year=self.base_year)
        return Futures(forecasts, book.date)


@dataclass(frozen=True)
class Appraisal:
    """A book's values under a basis. They are all totals."""

    book: Book
    payments: Payments
    basis: MortalityBasis
    forecast: Forecast | PanelForecast
    doubts: list[str]
    #: How the life tables are closed.
    closures: list[str]
    draws: xr.DataArray
    expected: CashFlows
    #: Values by draw: with the chance of the lives, and without a scheme's own uncertainty.
    with_luck: Array | None
    without_basis: Array | None
    stressed: float
    #: Values by draw with all the weight on each member of the ensemble.
    under_member: dict[str, Array]

    @classmethod
    def of(cls, book: Book, basis: MortalityBasis, payments: Payments, *, luck: bool = True) -> Self:
        """Value the book, and value it again under each other assumption."""
        ensembles = [_mixture(fit) for fit in basis.fits.values()]
        held = [list(ensemble.members) if ensemble else [] for ensemble in ensembles]
        members = [name for name in held[0] if all(name in names for names in held) and len(held[0]) > 1]
        is_scheme = all("nation" in fit.distribution().parts for fit in basis.fits.values())

        def values_under(change: Callable[[Predictive], Predictive], draws: int | None = None) -> Array:
            advance()
            others = {sex: redraw(one, change(one.distribution), draws=draws) for sex, one in by_sex.items()}
            return expected_cash_flows(book, basis.futures(others, book), payments).values

        with (
            serial_blas,
            progress.task("Valuing", 2 + luck + is_scheme + len(members)) as advance,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always", StackmortWarning)
            futures = basis.futures(by_sex := basis.by_sex(forecast := basis.forecast()), book)
            doubts = [*book.doubts, *futures.check(book)]
            expected = expected_cash_flows(book, futures, payments)
            advance()
            stressed = expected_cash_flows(book, replace(futures, stress=STRESS), payments).values.mean()
            advance()
            with_luck = without_basis = None
            if luck:
                with_luck = values_with_luck(book, futures, payments, len(expected.yearly), forecast.seed)
                advance()
            if is_scheme:
                without_basis = values_under(methodcaller("without_basis"))
            draws = min(futures.draws.size, _MEMBER_DRAWS)
            under_member = {name: values_under(methodcaller("only", name), draws) for name in members}
        doubts += [str(warning.message) for warning in caught if warning.category is StackmortWarning]
        closures = list(dict.fromkeys(futures.schedule(sex).closure() for sex in book.sexes))
        return cls(
            book,
            payments,
            basis,
            forecast,
            list(dict.fromkeys(doubts)),
            closures,
            futures.draws,
            expected,
            with_luck,
            without_basis,
            float(stressed),
            under_member,
        )

    @property
    def best_estimate(self) -> float:
        return float(self.expected.values.mean())

    @property
    def outcomes(self) -> Array:
        """Values by draw, with every risk that was measured."""
        return self.expected.values if self.with_luck is None else self.with_luck

    @property
    def run_off(self) -> float:
        return float(np.quantile(self.outcomes, RUN_OFF))

    @property
    def duration(self) -> float:
        """Macaulay's: the mean time to a payment, weighted by expected present value."""
        times, worth = self._discounted()
        return float(times @ worth / worth.sum())

    def summary(self) -> pd.Series:
        """The main figures, by name."""
        figures = {
            "best_estimate": self.best_estimate,
            "run_off_995": self.run_off,
            "run_off_995_without_luck": np.quantile(self.expected.values, RUN_OFF),
            "solvency_ii_stress": self.stressed,
            "duration": self.duration,
        }
        figures |= {f"sd_{source}": spread for source, spread in self.risks()["sd"].items()}
        return pd.Series(figures, name="value").rename_axis("measure")

    def risks(self) -> pd.DataFrame:
        """Each source's standard deviation and share of the variance; NaN for one that was not measured.

        Basis and luck are what each adds to a draw's value. Both add nothing on average, whatever the draw,
        so the three variances add up to that of the whole.
        """
        values = self.expected.values
        trend = values if self.without_basis is None else self.without_basis
        spreads = {
            "trend": trend.std(),
            "basis": np.nan if self.without_basis is None else (values - trend).std(),
            "luck": np.nan if self.with_luck is None else (self.with_luck - values).std(),
        }
        table = pd.DataFrame({"sd": spreads})
        return table.assign(share=table["sd"] ** 2 / (table["sd"] ** 2).sum())

    def values(self) -> pd.DataFrame:
        """A row for each draw."""
        labels = {name: self.draws[name].values for name in ("draw", "member") if name in self.draws.coords}
        luck = {} if self.with_luck is None else {"value_with_luck": self.with_luck}
        return pd.DataFrame({**labels, "value": self.expected.values, **luck})

    def cash_flows(self) -> pd.DataFrame:
        """A row for each year from the valuation date, labelled by the calendar year in which it starts."""
        yearly = self.expected.yearly

        def by_year(instalments: Array) -> Array:
            return instalments.reshape(len(yearly), -1).sum(axis=1)

        low, high = np.quantile(yearly, [0.025, 0.975], axis=1)
        return pd.DataFrame(
            {
                "year": (self.book.date + pd.Timedelta(days=1)).year + np.arange(len(yearly)),
                "expected": yearly.mean(axis=1),
                "to_spouses": np.maximum(by_year(self.expected.to_spouses), 0),
                "q025": low,
                "q975": high,
                "present_value": by_year(self._discounted()[1]),
            }
        )

    def by_model(self) -> pd.DataFrame:
        """A row for each member of the ensemble, with its weight for each sex and the value under it."""
        ensembles = {sex: one for sex, fit in self.basis.fits.items() if (one := _mixture(fit))}
        weights = {
            f"weight_{sex}" if len(ensembles) > 1 else "weight": one.weights for sex, one in ensembles.items()
        }
        rows = [
            (
                name,
                *(weight[name] for weight in weights.values()),
                values.mean(),
                *np.quantile(values, [0.025, 0.975]),
            )
            for name, values in self.under_member.items()
        ]
        return pd.DataFrame(rows, columns=["model", *weights, "value", "q025", "q975"])

    def _discounted(self) -> tuple[Array, Array]:
        """The time of each instalment, and its expected present value."""
        times = self.payments.times(np.arange(self.expected.instalments.size))
        return times, self.expected.instalments * self.payments.curve.discount(times)


def _mixture(fit: Fit) -> Mixture | None:
    return next(fit.distribution().each(Mixture), None)
