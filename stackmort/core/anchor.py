"""What an ensemble needs of the member that its other members start from."""

from dataclasses import dataclass

from stackmort.arrays import Array


@dataclass(frozen=True)
class Anchor:
    """A forecast's centre, taken apart. Tables are log rates by (age, year)."""

    #: The mean without shocks.
    trend: Array
    #: By year, the share of their own improvements that others may keep; less than one under a user's rate.
    freedom: Array | float = 1.0
    #: The mean and the standard deviation of what is left of the last year's excess.
    excess: Array | float = 0.0
    excess_sd: Array | float = 0.0
