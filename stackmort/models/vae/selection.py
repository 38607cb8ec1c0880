"""The paper's choice of hyperparameters: by the error on the last years, in the median over seeds."""

from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from stackmort.core import progress
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.options import Options
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer, require_number

if TYPE_CHECKING:
    from stackmort.models.vae.model import VAELC


@dataclass(frozen=True, kw_only=True, repr=False)
class VAESelection(Options):
    """Candidates for `VAELC`'s hyperparameters, and how to choose among them.

    Each candidate is trained without the last `years` years that have data, from `seeds` starts in one batch.
    The one with the least median `squared_error` on those years is then fitted to all the data.

    Parameters
    ----------
    widths
        Pairs of an encoder's and a decoder's width.
    flexibility
        Values of `VAELC.flexibility`. They stand in for the paper's learning rates and numbers of epochs.
    """

    widths: tuple[tuple[int, int], ...] = ((10, 10), (20, 20), (30, 30), (40, 40), (50, 50))
    flexibility: tuple[float, ...] = (0.5, 1.0)
    years: int = 5
    seeds: int = 10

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
        object.__setattr__(self, "widths", widths)
        object.__setattr__(self, "flexibility", flexibility)


def earlier_years(model: "VAELC", selection: VAESelection, data: MortalityData) -> MortalityData:
    """The data that the candidates are trained on."""
    years = data.years[(data.rates.values > 0).any(axis=0)]
    if years.size < model.min_years + selection.years:
        raise UnsuitableDataError(
            f"To choose its settings on the last {selection.years} years, {model.name} needs at least "
            f"{model.min_years + selection.years} years of data, and there are {years.size}. Give it more."
        )
    return data.sel(year=slice(data.years[0], years[-selection.years] - 1))


def fit_seeds(model: "VAELC", data: MortalityData, seeds: list[int]) -> list[Fit]:
    """A fit for each seed, trained as one batch."""
    from stackmort.models.vae.training import train

    return [
        Fit(model, data, *each, seed) for each, seed in zip(train(model, data, seeds), seeds, strict=True)
    ]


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


def select_and_fit(model: "VAELC", selection: VAESelection, data: MortalityData, seed: int) -> Fit:
    """Fit the best candidate, and keep every candidate's errors in the posterior."""
    earlier = earlier_years(model, selection, data)
    seeds = np.random.SeedSequence(seed).generate_state(selection.seeds).tolist()
    candidates = [
        replace(model, encoder_width=encoder, decoder_width=decoder, flexibility=flexibility, selection=None)
        for (encoder, decoder), flexibility in product(selection.widths, selection.flexibility)
    ]
    errors, unsettled = [], 0
    with progress.task(f"Choosing the settings of {model.name}", len(candidates)) as advance:
        for candidate in candidates:
            fits = fit_seeds(candidate, earlier, seeds)
            errors.append([squared_error(fit, data) for fit in fits])
            unsettled += sum(not fit.diagnostics.ok for fit in fits)
            advance()
    best = candidates[int(np.argmin(np.median(errors, axis=1)))]
    final = best.estimate(data, seed)

    names = ("encoder_width", "decoder_width", "flexibility")
    coords = {name: ("candidate", [getattr(each, name) for each in candidates]) for name in names}
    table = xr.DataArray(np.array(errors)[None, None], coords, ("chain", "draw", "candidate", "seed"))
    figures = {**final.diagnostics.figures, **{name: float(getattr(best, name)) for name in names}}
    note = (
        f"{unsettled} of the fits that chose the settings of {model.name} did not converge. Raise max_steps."
    )
    notes = final.diagnostics.notes + ((note,) if unsettled else ())
    diagnostics = Diagnostics(figures, final.diagnostics.problems, notes)
    return Fit(model, data, final.posterior.assign(validation_error=table), diagnostics, seed)
