"""One colour and one marker for each model, the same in every plot and table."""

from collections.abc import Iterable
from itertools import count
from typing import NamedTuple

INK = "#1c2530"
MUTED = "#5b6673"
RULE = "#e2e6ea"
#: A forecast as a whole, whatever made it.
FORECAST = "#1f5f8b"
EXCESS = "#b5533c"
SEXES = {"male": ("Men", FORECAST), "female": ("Women", "#b0562a")}

# Paul Tol's "muted" scheme, which stays distinct under the common kinds of colour blindness. Its two palest
# colours are darkened, so that a thin line shows on white.
_COLOURS = ("#332288", "#CC6677", "#44AA99", "#C2A93F", "#5FAFD7", "#882255", "#999933", "#117733", "#AA4499")
_MARKERS = "osD^vPX<>*h"
_USUAL = ("SmoothAPC", "LC", "RH", "APC", "CBD", "M6", "Plat", "RandomWalk", "StateSpace")


class Look(NamedTuple):
    colour: str
    marker: str


def looks(names: Iterable[str]) -> dict[str, Look]:
    """The usual models always look the same. Others take the looks that are left, in order."""
    names = list(names)
    free = (slot for slot in count() if slot >= len(_USUAL) or _USUAL[slot] not in names)
    slots = {name: _USUAL.index(name) if name in _USUAL else next(free) for name in names}
    return {name: Look(_COLOURS[slot % 9], _MARKERS[slot % 11]) for name, slot in slots.items()}
