"""The paper's choice of hyperparameters: by the error on the last years, in the median over seeds."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from stackmort.core.counts import known_years
from stackmort.core.fit import Fit
from stackmort.core.options import Count, Options
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.runtime.parallel import map_cores


@dataclass(frozen=True, kw_only=True, repr=False)
class VAESelection(Options):
    """Candidates for `VAELC`'s hyperparameters, and how to choose among them.

    Each candidate is trained without the last `years` years that have data, from `seeds` starts.
    The one with the least median `squared_error` on those years is then fitted to all the data.

    Parameters
    ----------
    widths
        Pairs of an encoder's and a decoder's width.
    flexibility
        Values of `VAELC.flexibility`. They stand in for the paper's learning rates and numbers of epochs.
    epochs, learning_rates
        Candidates in place of `flexibility` for `VAELC.paper`. By default they are the model's own.
    """

    widths: tuple[tuple[int, int], ...] = ((10, 10), (20, 20), (30, 30), (40, 40), (50, 50))
    flexibility: tuple[float, ...] = (0.5, 1.0)
    years: Count = 5
    seeds: Count = 10
    epochs: tuple[int, ...] = ()
    learning_rates: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            object.__setattr__(self, "widths", tuple((first, second) for first, second in self.widths))
            for option in ("flexibility", "epochs", "learning_rates"):
                object.__setattr__(self, option, tuple(getattr(self, option)))
        except (TypeError, ValueError):
            raise InputError(
                "widths must be pairs such as [(10, 10), (50, 3)], and flexibility, epochs and "
                f"learning_rates must each be a list of candidates, but they are {self!r}."
            ) from None

    def candidates(self, model: Any) -> list[dict[str, Any]]:
        """Each candidate's options. One that has no values here keeps the model's own."""
        widths = [{"encoder_width": first, "decoder_width": second} for first, second in self.widths]
        found: Any = widths or [{}]
        of_paper = {"epochs": self.epochs, "learning_rate": self.learning_rates}
        others = of_paper if model.training == "paper" else {"flexibility": self.flexibility}
        for name, values in others.items():
            found = [options | {name: value} for options in found for value in values] or found
        return found

    def fit(self, model: Any, data: MortalityData, seed: int) -> Fit:
        """Fit the best candidate, and give its settings among the figures."""
        if (years := known_years(data)).size < (needed := model.min_years + self.years):
            raise UnsuitableDataError(
                f"To choose its settings on the last {self.years} years, {model.name} needs at least "
                f"{needed} years of data, and there are {years.size}. Give it more."
            )
        earlier = data.sel(year=slice(years[-self.years] - 1))
        candidates = self.candidates(model)
        plain = replace(model, selection=None)
        seeds = np.random.SeedSequence(seed).generate_state(self.seeds)

        def error(job: Any) -> float:
            return squared_error(replace(plain, calibrate=False, **job[0]).estimate(earlier, job[1]), data)

        errors = map_cores(error, product(candidates, seeds.tolist()), title="Choosing settings")
        best = candidates[np.median(np.reshape(errors, (-1, self.seeds)), axis=1).argmin()]
        fit = replace(plain, **best).estimate(data, seed)
        return replace(
            fit, model=model, diagnostics=replace(fit.diagnostics, figures=fit.diagnostics.figures | best)
        )


def squared_error(fit: Fit, data: MortalityData) -> float:
    """The paper's MSE of the mean log rate after the fit's years: summed over ages, averaged over years.

    A cell with no log rate counts as an average one.
    """
    rates = data.rates.sel(year=slice(fit.data.years[-1] + 1, None))
    errors = fit.distribution().centre(rates.shape[1]) - np.log(rates.where(rates > 0))
    return len(rates) * (errors**2).mean().item()
