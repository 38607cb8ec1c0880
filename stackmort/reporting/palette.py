"""One colour and one marker for each model, the same in every plot and table."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

INK = "#1c2530"
MUTED = "#5b6673"
RULE = "#e2e6ea"
#: A forecast as a whole, whatever made it.
FORECAST = "#1f5f8b"
EXCESS = "#b5533c"
_SEXES = {"male": ("Men", FORECAST), "female": ("Women", "#b0562a")}

# Paul Tol's "muted" scheme, which stays distinct under the common kinds of colour blindness.
_COLOURS = ("#332288", "#CC6677", "#44AA99", "#DDCC77", "#88CCEE", "#882255", "#999933", "#117733", "#AA4499")
_MARKERS = "osD^vPX<>*h"
_USUAL = {
    "SmoothAPC": 0,
    "LC": 1,
    "RH": 2,
    "APC": 3,
    "CBD": 4,
    "M6": 5,
    "Plat": 6,
    "RandomWalk": 7,
    "StateSpace": 8,
}
# There are more models than colours. These borrow one where its owner is absent.
_BORROWED = {"LeeCarterSVD": 6, "LeeCarterPoisson": 5, "VAELC": 4, "DeepLC": 3}


class Look(NamedTuple):
    colour: str
    marker: str


def looks(names: Iterable[str]) -> dict[str, Look]:
    """The usual models always look the same. Others take the looks that are left, in order."""
    names = [str(name) for name in names]
    slots = {name: _USUAL[name] for name in names if name in _USUAL}
    slots |= {name: slot for name, slot in _BORROWED.items() if name in names and slot not in slots.values()}
    free = iter(sorted(set(range(len(names))) - set(slots.values())))
    slots = {name: slots[name] if name in slots else next(free) for name in names}
    return {
        name: Look(_COLOURS[slot % len(_COLOURS)], _MARKERS[slot % len(_MARKERS)])
        for name, slot in slots.items()
    }


def population_colours(labels: Sequence[str]) -> dict[str, tuple[str, str]]:
    """For labels such as ``SWE, male``, an entry of a legend and its colour.

    The sexes of one country, and populations too many to tell apart, are coloured by sex.
    """
    countries = {label.rpartition(", ")[0] for label in labels}
    by_sex = {label: _SEXES.get(label.rpartition(", ")[2]) for label in labels}
    if len(labels) > len(_COLOURS) or (len(countries) == 1 and all(by_sex.values())):
        return {label: look or ("Each population", MUTED) for label, look in by_sex.items()}
    return {label: (label, legible(colour)) for label, colour in zip(labels, _COLOURS, strict=False)}


def legible(colour: str) -> str:
    """The same hue, dark enough for a thin line that stands alone on white."""
    red, green, blue = channels = bytes.fromhex(colour[1:])
    scale = min(1.0, 150 / (0.3 * red + 0.59 * green + 0.11 * blue))
    return "#" + bytes(round(scale * channel) for channel in channels).hex()
