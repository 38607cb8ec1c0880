"""Whether a fit can be trusted, and the figures that say so."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Diagnostics:
    """The verdict on a fit.

    Attributes
    ----------
    figures
        What was measured. Sampled models give ``max_rhat``, ``min_ess_bulk``, ``min_ess_tail``,
        ``divergences`` and ``draws``; optimised models give their own.
    problems
        Why the fit has not converged, one sentence each. Empty when it has.
    notes
        Anything else a user must be told, such as a member left out. Each is also raised as a warning.
    """

    figures: Mapping[str, float] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """True when the fit converged."""
        return not self.problems

    def __repr__(self) -> str:
        figures = ", ".join(f"{name}={value:.4g}" for name, value in self.figures.items())
        verdict = "converged" if self.ok else "NOT converged"
        return "\n  ".join(
            [f"Diagnostics: {verdict}" + (f" ({figures})" if figures else ""), *self.problems, *self.notes]
        )
