"""Whether two labels name one place, as ``Canada``, ``CAN`` and ``Canada, place of residence`` do."""

import re

from stackmort.data import vocabulary
from stackmort.data.words import words

_CODE = re.compile(r"(?:[A-Z0-9_]+: ?|\d+ (?:- )?)(?=\D)")
_COUNTRIES = {
    " ".join(words(name)): number
    for number, names in enumerate(vocabulary.LISTS["countries"])
    for name in names.split(",")
}


def _plain(label: str) -> str:
    name = label[code.end() :] if (code := _CODE.match(label)) else label
    return vocabulary.AROUND_A_PLACE.remove(name.replace("&", " and "))


def is_whole(label: str) -> bool:
    """Whether a label stands for everybody, as ``Total`` and ``Whole country`` do."""
    bare, parts = _CODE.sub("", label), words(label)
    is_short_total = len(parts) <= 4 and re.search(r"^(all|total)\b|\btotal$", " ".join(parts))
    return (
        bool(is_short_total) or label == "_T" or vocabulary.TOTAL.match(bare) or vocabulary.NATION.match(bare)
    )


def is_country(label: str) -> bool:
    """Whether a label is a name or a code of one of the countries that are known here."""
    return _plain(label) in _COUNTRIES


def same_place(one: str, other: str) -> bool:
    """Whether two labels certainly mean the same."""
    first, second = _plain(one), _plain(other)
    if words(one) == words(other) or (first and first == second):
        return True
    return _COUNTRIES.get(first, -1) == _COUNTRIES.get(second)


def may_be_same_place(one: str, other: str) -> bool:
    """Whether two labels that differ prove nothing: a code and a name, or a name with a remark after it."""
    codes = [label for label in (one, other) if re.fullmatch(r"[A-Z]{2,3}|[A-Z_]*\d+", label)]
    nations = [label for label in (one, other) if is_country(label) or vocabulary.NATION.match(_plain(label))]
    short, long = sorted((one, other), key=len)
    return len(codes) == 1 or len(nations) == 2 or same_place(re.split(r"[,(\[]", long)[0], short)
