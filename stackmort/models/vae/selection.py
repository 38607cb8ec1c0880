"""The paper's choice of hyperparameters: by the error on the last years, in the median over seeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.options import Options
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer, require_number
from stackmort.runtime import progress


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
    years: int = 5
    seeds: int = 10
    epochs: tuple[int, ...] = ()
    learning_rates: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        try:
            widths, flexibility = (
                tuple((first, second) for first, second in self.widths),
                tuple(self.flexibility),
            )
        except (TypeError, ValueError):
            widths, flexibility = (), ()
        if not (widths and flexibility):
            raise InputError(
                "widths must be pairs such as [(10, 10), (50, 3)] and flexibility numbers such as "
                f"[0.5, 1.0], but they are {self.widths!r} and {self.flexibility!r}."
            )
        for width in sum(widths, ()):
            require_integer("A width", width)
        for value in flexibility:
            require_number("flexibility", value, positive=True)
        require_integer("years", self.years)
        require_integer("seeds", self.seeds)
        for option in ("epochs", "learning_rates"):
            if not isinstance(values := getattr(self, option), tuple | list | range):
                raise InputError(f"{option} must be a list of candidates, but it is {values!r}.")
            object.__setattr__(self, option, tuple(values))
        for count in self.epochs:
            require_integer("epochs", count)
        for rate in self.learning_rates:
            require_number("A learning rate", rate, positive=True)
        object.__setattr__(self, "widths", widths)
        object.__setattr__(self, "flexibility", flexibility)


def earlier_years(model: MortalityModel, selection: VAESelection, data: MortalityData) -> MortalityData:
    """The data that the candidates are trained on."""
    years = data.years[(data.rates.values > 0).any(axis=0)]
    if years.size < model.min_years + selection.years:
        raise UnsuitableDataError(
            f"To choose its settings on the last {selection.years} years, {model.name} needs at least "
            f"{model.min_years + selection.years} years of data, and there are {years.size}. Give it more."
        )
    return data.sel(year=slice(data.years[0], years[-selection.years] - 1))


def squared_error(fit: Fit, data: MortalityData) -> float:
    """The paper's MSE of the mean log rate after the fit's years: summed over ages, averaged over years.

    A cell with no log rate counts as an average one.
    """
    rates = data.rates.sel(year=slice(fit.data.years[-1] + 1, None)).values
    marginals = fit.model.marginals(fit, rates.shape[1])
    errors = np.average(marginals.mean, axis=0, weights=marginals.weights)[rates > 0] - np.log(
        rates[rates > 0]
    )
    return float(len(rates) * np.mean(errors**2))


def select(
    model: MortalityModel,
    selection: VAESelection,
    others: Mapping[str, Sequence[float]],
    train: Callable[[dict[str, Any], MortalityData, int], Fit],
    data: MortalityData,
    seed: int,
) -> tuple[dict[str, Any], xr.DataArray, int]:
    """The best widths and values of the `others`, every candidate's errors, and how many fits were unsettled.

    `train` fits the model with the options that it is given.
    """
    earlier = earlier_years(model, selection, data)
    seeds = np.random.SeedSequence(seed).generate_state(selection.seeds).tolist()
    names = ("encoder_width", "decoder_width", *others)
    candidates = [
        dict(zip(names, (*widths, *values), strict=True))
        for widths, values in product(selection.widths, product(*others.values()))
    ]
    errors, unsettled = np.empty((len(candidates), len(seeds))), 0
    with progress.task(f"Choosing the settings of {model.name}", errors.size) as advance:
        for row, column in np.ndindex(errors.shape):
            fit = train(candidates[row], earlier, seeds[column])
            errors[row, column] = squared_error(fit, data)
            unsettled += not fit.diagnostics.ok
            advance()
    coords = {name: ("candidate", [options[name] for options in candidates]) for name in names}
    table = xr.DataArray(errors[None, None], coords, ("chain", "draw", "candidate", "seed"))
    return candidates[int(np.argmin(np.median(errors, axis=1)))], table, unsettled
