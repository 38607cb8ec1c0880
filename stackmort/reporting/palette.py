"""One colour and one marker for each model, the same in every plot and table."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

INK = "#1c2530"
MUTED = "#5b6673"
RULE = "#e2e6ea"
#: A forecast as a whole, whatever made it.
FORECAST = "#1f5f8b"
EXCESS = "#b5533c"
MISSING = "#b9bfc6"
BLUE_TO_RED = ("#053061", "#3783bb", "#a7d0e4", "#f7f7f7", "#f7b799", "#c94741", "#67001f")
SEXES = {"male": ("Men", FORECAST), "female": ("Women", "#b0562a")}

# Paul Tol's "muted" scheme, which stays distinct under the common kinds of colour blindness. Its two palest
# colours are darkened, so that a thin line shows on white.
_COLOURS = ("#332288", "#CC6677", "#44AA99", "#C2A93F", "#5FAFD7", "#882255", "#999933", "#117733", "#AA4499")
_MARKERS = "osD^v"
_USUAL = ("SmoothAPC", "LC", "RH", "APC", "CBD", "M6", "Plat", "RandomWalk", "StateSpace")


class Look(NamedTuple):
    colour: str
    marker: str


def looks(names: Iterable[str]) -> dict[str, Look]:
    """The usual models always look the same. Others take the looks that are left, in order."""
    names = list(names)
    free = (slot for slot in count() if slot >= len(_USUAL) or _USUAL[slot] not in names)
    slots = {name: _USUAL.index(name) if name in _USUAL else next(free) for name in names}
    return {name: Look(_COLOURS[slot % 9], _MARKERS[slot % 5]) for name, slot in slots.items()}


def blend(colours: Sequence[str], shares: Any) -> Any:
    """The red, green and blue bytes of the colours that lie these shares of the way along some others."""
    channels = np.transpose([list(bytes.fromhex(colour[1:])) for colour in colours])
    places = np.linspace(0, 1, len(colours))
    return np.stack([np.interp(shares, places, channel) for channel in channels], axis=-1).astype(np.uint8)
