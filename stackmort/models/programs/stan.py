"""A user's Stan program as a model."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.counts import missing_years
from stackmort.core.fit import Fit
from stackmort.core.in_sample import as_posterior, take_draws
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError, require_integer
from stackmort.models.programs.base import (
    FITTED,
    FUTURE,
    LIKELIHOOD,
    Program,
    ProgramFit,
    fitted_part,
    shown,
)
from stackmort.runtime.files import expand, reason
from stackmort.stan.bound import Bound, Run, cells_of
from stackmort.stan.embedded import translate
from stackmort.stan.sampling import Attempt, Sampled

# Comments and strings are matched too, so that a directive inside one is left alone.
_INCLUDE = re.compile(r"""//[^\n]*|/\*.*?\*/|"[^"\n]*"|#include\s*(?:["<]([^">\n]+)[">]|(\S+))""", re.DOTALL)
_DEEPEST = 20
_SUPPLIED = (
    "A program may declare the integers n_ages, n_years, n_cohorts, n_cells and horizon; array[n_ages] int "
    "ages; array[n_cells] int age, year and cohort; and vector[n_cells] deaths and exposure. Published "
    "deaths are often fractions, so write a Poisson likelihood as "
    "`target += dot_product(deaths, log_mean) - sum(exp(log_mean))`."
)


@dataclass(frozen=True, repr=False)
class StanProgram(Program, Sampled):
    """Your own Stan program as a model.

    The program declares whichever of these data it needs: ``n_ages``, ``n_years``, ``n_cohorts``,
    ``n_cells``, ``horizon``, ``ages`` (in years), and for each cell that has data its ``age``, ``year`` and
    ``cohort`` (counted from 1), ``deaths`` and ``exposure``. Its generated quantities hold
    ``matrix[n_ages, horizon] future_log_rate``: the log rates that cells really experience, so that deaths
    given them are Poisson. They may also hold ``matrix[n_ages, n_years] log_rate``, which gives fitted rates,
    and ``vector[n_cells] log_lik``, which gives ArviZ a pointwise likelihood.

    Parameters
    ----------
    program
        A ``.stan`` file, or the text of a program. The model keeps the text, with included files filled in,
        so a saved fit forecasts without them.
    label
        The model's name in weights and tables. By default it is the file's.
    warmup
        The iterations in which each chain adapts. They are doubled if the first chains do not converge.
    engine, chains, draws, min_ess
        As for `LC`.
    """

    program: str | os.PathLike[str] = field(repr=False)
    warmup: int = field(default=500, kw_only=True)
    #: The name of the file that the text came from.
    file: str = field(default="", kw_only=True, repr=False)

    thread_safe: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("warmup", self.warmup)
        text, label = str(self.program), "StanProgram"
        if text.lower().endswith(".stan"):
            path = expand(text)
            if self.engine == "embedded":
                # Before the includes are filled in, the compiler's line numbers are those of the files.
                with _explained(str(path)):
                    translate(_read(path), str(path.parent))
            text, label = _filled(_read(path), path.parent), path.stem
            object.__setattr__(self, "file", path.name)
        elif "{" not in text:
            raise InputError(f"Expected a .stan file or the text of a Stan program, but got {text[:80]!r}.")
        object.__setattr__(self, "program", _filled(text, None).rstrip() + "\n")
        object.__setattr__(self, "label", self.label or label)

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        # A saved fit holds text, which the last line break keeps from being taken for the name of a file.
        if not options["program"].endswith("\n"):
            raise InputError("Its Stan program is not the text that stackmort saves. Fit the model again.")
        return super().migrate(options)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self.file!r}, " if self.file else "(code, ", 1)

    @property
    def stan_code(self) -> str:
        """The program, with its includes filled in."""
        return str(self.program)

    @property
    def description(self) -> str:
        return self.described("Stan", self.stan_code)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        rng = np.random.default_rng(seed)
        run = Run(chains=self.chains, draws=self.draws)
        with _explained(self.name):
            program = self._bound(data, 1 + missing_years(data))
            self._require_outputs(data, program)
            draws, diagnostics = self.sample_posterior(
                program,
                run,
                [Attempt(self.warmup, 0.8, 10, 4), Attempt(2 * self.warmup, 0.95, 11, 4)],
                lambda draws: {name: draws[name] for name in program.parameters},
                rng,
            )
        output = {
            name: np.concatenate(draws.pop(name)) for name in draws.keys() & {FUTURE, FITTED, LIKELIHOOD}
        }
        return ProgramFit(self, data, as_posterior(draws, {}), diagnostics, seed, fitted_part(data, output))

    def generate(self, fit: ProgramFit, rows: NDArray[np.int64], horizon: int, seed: int) -> dict[str, Array]:
        with _explained(self.name):
            return self._bound(fit.data, horizon).generate(take_draws(fit.posterior, rows), seed % 2**31)

    def _bound(self, data: MortalityData, horizon: int) -> Bound:
        return self.bind(self.stan_code, cells_of(shown(data)) | {"horizon": int(horizon)})

    def _require_outputs(self, data: MortalityData, program: Bound) -> None:
        """Refuse wrong shapes before any long sampling. The horizon tried is unlike every other size."""
        known = shown(data).observed
        trial = Run(chains=1, draws=1, max_depth=1)
        horizon = 1 + sum(data.rates.shape)
        first, second = (
            {name: values.shape[2:] for name, values in one.sample(trial)[0].items()}
            for one in (program, self._bound(data, horizon))
        )
        if moving := [name for name in program.parameters if first.get(name) != second.get(name)]:
            raise InputError(
                f"In {self.name}, the size of the parameter {moving[0]} depends on the horizon. A fit serves "
                "every horizon, so draw the future in generated quantities, with functions that end in _rng."
            )
        expected = {
            FUTURE: ("matrix[n_ages, horizon]", (len(known), horizon)),
            FITTED: ("matrix[n_ages, n_years]", known.shape),
            LIKELIHOOD: ("vector[n_cells]", (int(known.sum()),)),
        }
        for name, (declaration, shape) in expected.items():
            if second.get(name, None if name == FUTURE else shape) != shape:
                found = f"its shape is {second[name]} and not {shape}" if name in second else "there is none"
                raise InputError(
                    f"The generated quantities of {self.name} must declare `{declaration} {name}`, "
                    f"but {found}."
                )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn what Stan says of a program into our own error."""
    try:
        yield
    except RuntimeError as error:
        words = re.sub(r"'(string|[^']*model\.stan)'", lambda _: f"'{name}'", str(error)).strip()
        if re.search("data variable|data initialization", words):
            raise InputError(f"{name} declares data that we cannot give it:\n{words}\n{_SUPPLIED}") from None
        kind = InputError if re.search("(Syntax|Semantic) error", words) else FitError
        raise kind(f"Stan stopped at a mistake in {name}:\n{words}") from None


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read the Stan program {path}: {reason(error)}.") from None


def _filled(text: str, folder: Path | None, depth: int = 0) -> str:
    """The text with the files that it includes, which Stan looks for beside the main file."""

    def fill(match: re.Match[str]) -> str:
        if not (name := match[1] or match[2]):
            return match[0]
        if folder is None:
            raise InputError(f"A program given as text cannot include {name}. Give its .stan file instead.")
        if depth > _DEEPEST:
            raise InputError(f"{folder / name} includes itself. Remove that #include.")
        return _filled(_read(folder / name), folder, depth + 1) + "\n"

    return _INCLUDE.sub(fill, text)
