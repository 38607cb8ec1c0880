"""The errors and warnings that stackmort raises on purpose, and checks of options that raise them."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real


class StackmortError(Exception):
    """Something went wrong that the message explains. The command line prints it with no traceback."""


class InputError(StackmortError, ValueError):
    """A file, a table or an option is wrong. The message names the cause and the remedy."""


class UnsuitableDataError(InputError):
    """The data are sound, but this model cannot describe them. An ensemble goes on without the model."""


class FitError(StackmortError, RuntimeError):
    """The numerical work of a fit broke down."""


class StackmortWarning(UserWarning):
    """A result came back, but there is something to know before relying on it."""


class ConvergenceWarning(StackmortWarning):
    """A fit tried longer and still did not converge."""


class PlausibilityWarning(StackmortWarning):
    """A forecast leaves what populations have been seen to do, or its data hold an upheaval."""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not one of `choices`, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    nearest = get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{option} must be one of {', '.join(choices)}, but it is {value!r}.{hint}")


def require_integer(option: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{option} must be a whole number of at least {minimum}, but it is {value!r}.")


def require_number(option: str, value: object, *, positive: bool = False) -> None:
    """Refuse anything but a finite number, and with `positive` anything up to zero."""
    finite = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not finite or (positive and float(value) <= 0):  # type: ignore[arg-type]
        raise InputError(
            f"{option} must be a {'positive' if positive else 'finite'} number, but it is {value!r}."
        )
