"""The paper's choice of hyperparameters: by the error on the last years, in the median over seeds."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from stackmort.core.counts import known_years
from stackmort.core.fit import Fit
from stackmort.core.options import Options
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, UnsuitableDataError, require_integer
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
    years: int = 5
    seeds: int = 10
    epochs: tuple[int, ...] = ()
    learning_rates: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        require_integer("years", self.years)
        require_integer("seeds", self.seeds)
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
        is_paper = model.training == "paper"
        others = (
            {"epochs": self.epochs, "learning_rate": self.learning_rates}
            if is_paper
            else {"flexibility": self.flexibility}
        )
        widths = self.widths or [(model.encoder_width, model.decoder_width)]
        grid = product(widths, *(values or [getattr(model, name)] for name, values in others.items()))
        names = ("encoder_width", "decoder_width", *others)
        return [dict(zip(names, (*pair, *rest), strict=True)) for pair, *rest in grid]

    def fit(self, model: Any, data: MortalityData, seed: int) -> Fit:
        """Fit the best candidate, and keep every candidate's errors in the posterior."""
        if (years := known_years(data)).size < (needed := model.min_years + self.years):
            raise UnsuitableDataError(
                f"To choose its settings on the last {self.years} years, {model.name} needs at least "
                f"{needed} years of data, and there are {years.size}. Give it more."
            )
        earlier, candidates = data.sel(year=slice(years[-self.years] - 1)), self.candidates(model)
        plain, seeds = replace(model, selection=None), np.random.SeedSequence(seed).generate_state(self.seeds)

        def error(job: tuple[dict[str, Any], int]) -> float:
            return squared_error(replace(plain, calibrate=False, **job[0]).estimate(earlier, job[1]), data)

        jobs = list(product(candidates, seeds.tolist()))
        errors = np.reshape(map_cores(error, jobs, title="Choosing settings"), (1, 1, -1, self.seeds))
        best = candidates[np.median(errors, axis=-1).argmin()]
        coords = {name: ("candidate", [options[name] for options in candidates]) for name in best}
        table = xr.DataArray(errors, coords, ("chain", "draw", "candidate", "seed"))
        fit = replace(plain, **best).estimate(data, seed)
        diagnostics = replace(fit.diagnostics, figures={**fit.diagnostics.figures, **best})
        return Fit(model, data, fit.posterior.assign(validation_error=table), diagnostics, seed)


def squared_error(fit: Fit, data: MortalityData) -> float:
    """The paper's MSE of the mean log rate after the fit's years: summed over ages, averaged over years.

    A cell with no log rate counts as an average one.
    """
    rates = data.rates.sel(year=slice(fit.data.years[-1] + 1, None))
    errors = fit.distribution().centre(rates.shape[1]) - np.log(rates.where(rates > 0))
    return len(rates) * (errors**2).mean().item()
