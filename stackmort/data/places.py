"""Whether two labels name one place, as ``Canada``, ``CAN`` and ``Canada, place of residence`` do."""

import re

from stackmort.data import vocabulary
from stackmort.data.words import Synonyms, words

_NATION = Synonyms(
    "whole country, entire country, the country, national, nation, nationwide, total nacional, nacional, "
    "riket, hela riket, hela landet, hele landet, koko maa, all denmark, 全国, 전국"
)
_NEUTRAL = Synonyms("the, total, all, place of residence, place of occurrence, total population")
_CODE = re.compile(r"(?:[A-Z0-9_]+: |\d+ (?:- )?)(?=\D)")
_COUNTRIES = [
    Synonyms(names)
    for names in (
        "australia, au, aus",
        "austria, at, aut, österreich",
        "belgium, be, bel, belgië, belgique",
        "canada, ca, can",
        "czechia, cz, cze, czech republic, česko, česká republika",
        "denmark, dk, dnk, danmark, all denmark",
        "estonia, ee, est, eesti",
        "finland, fi, fin, suomi",
        "france, fr, fra",
        "germany, de, deu, deutschland",
        "greece, el, gr, grc",
        "hungary, hu, hun, magyarország",
        "iceland, is, isl, ísland",
        "ireland, ie, irl, republic of ireland",
        "italy, it, ita, italia",
        "japan, jp, jpn, 日本",
        "netherlands, nl, nld, nederland",
        "norway, no, nor, norge",
        "poland, pl, pol, polska",
        "portugal, pt, prt",
        "slovakia, sk, svk, slovak republic, slovensko",
        "south korea, kr, kor, republic of korea",
        "spain, es, esp, españa",
        "sweden, se, swe, sverige",
        "switzerland, ch, che, schweiz, suisse, svizzera",
        "united kingdom, uk, gb, gbr, u k",
        "united states, us, usa, u s, u s a, united states of america",
    )
]


def _plain(label: str) -> str:
    name = label[code.end() :] if (code := _CODE.match(label)) else label
    return _NEUTRAL.remove(name.replace("&", " and "))


def _country(name: str) -> int | None:
    return next((index for index, names in enumerate(_COUNTRIES) if names.match(name)), None)


def is_whole(label: str) -> bool:
    """Whether a label stands for everybody, as ``Total`` and ``Whole country`` do."""
    opens_with_total = len(parts := words(label)) <= 4 and parts[:1] in (("all",), ("total",))
    ends_with_total = len(parts) <= 4 and parts[-1:] == ("total",)
    bare = _CODE.sub("", label)
    return opens_with_total or ends_with_total or vocabulary.TOTAL.match(bare) or _NATION.match(bare)


def is_country(label: str) -> bool:
    """Whether a label is a name or a code of one of the countries that are known here."""
    return _country(_plain(label)) is not None


def same_place(one: str, other: str) -> bool:
    """Whether two labels certainly mean the same."""
    first, second = _plain(one), _plain(other)
    if words(one) == words(other) or (first and first == second):
        return True
    return _country(first) is not None and _country(first) == _country(second)


def may_be_same_place(one: str, other: str) -> bool:
    """Whether two labels that differ prove nothing: a code and a name, or a name with a remark after it."""
    coded = [re.fullmatch(r"[A-Z]{2,3}|[A-Z_]*\d+", label) is not None for label in (one, other)]
    if is_country(one) and is_country(other):
        return False
    for whole, rest in ((one, other), (other, one)):
        if _NATION.match(_plain(whole)) and (is_country(rest) or _NATION.match(_plain(rest))):
            return True
        if same_place(re.split(r"[,(\[]", whole)[0], rest):
            return True
    return coded[0] != coded[1]
