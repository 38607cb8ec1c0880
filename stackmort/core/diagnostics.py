"""Whether a fit can be trusted, and the figures that say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field

_TESTS = {"max_rhat", "last_gain", "remaining_gain", "last_change"}


@dataclass(frozen=True)
class Diagnostics:
    """The verdict on a fit.

    Attributes
    ----------
    figures
        What was measured. Sampled models give ``max_rhat``, ``min_ess_bulk``, ``min_ess_tail``,
        ``divergences`` and ``draws``; optimised models give ``last_gain``, ``remaining_gain`` or
        ``last_change``. A fit with none of these is called not checked.
    problems
        Why the fit has not converged, one sentence each. Empty when it has.
    notes
        Anything else a user must be told, such as a member left out. Each is also raised as a warning.
        One that needs the user to act has a sentence that starts with "Check".
    """

    figures: Mapping[str, float] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """True unless a check found that the fit had not converged."""
        return not self.problems

    @property
    def doubts(self) -> list[str]:
        """The notes that ask for a check. A valuation repeats these among its warnings."""
        return [note for note in self.notes if ". Check " in f". {note}"]

    @property
    def checked(self) -> bool:
        """Whether convergence was tested: there is a problem, or one of the figures that test it."""
        return bool(self.problems or self.figures.keys() & _TESTS)

    @property
    def verdict(self) -> str:
        """In a word or two: converged, NOT converged, or not checked."""
        return "NOT converged" if self.problems else "converged" if self.checked else "not checked"

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={value:.4g}" for name, value in self.figures.items())
        return "\n  ".join(
            [
                f"Diagnostics: {self.verdict}" + (f" ({figures})" if figures else ""),
                *self.problems,
                *self.notes,
            ]
        )
