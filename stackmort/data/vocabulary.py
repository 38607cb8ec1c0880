"""What words mean. The lists are in ``vocabulary.toml``, and its entry ``age`` is `vocabulary.AGE` here."""

import re
import tomllib
from functools import cache, lru_cache
from importlib.resources import files

from stackmort.data.words import Synonyms, fold, words
from stackmort.errors import require_choice

LISTS = tomllib.loads((files("stackmort.data") / "vocabulary.toml").read_text(encoding="utf-8"))
_LIFE_TABLE_SYMBOL = re.compile(r"(?<![A-Za-z])(n?[lL][_(]?x|T[_(]?x)(?![A-Za-z])")
_QUANTITIES = ("rates", "exposure", "deaths", "population")
_PER = re.compile(
    r"(?:\b(?:per|pr|je|pro|pour|por|na)\.?|/)[ _]?"
    r"(1(?:[ ,.'_]?0){2,6}(?!\d| ?k)|100 ?k|thousand|mille|million)"
)
_THOUSANDS = re.compile(
    r"thousands?|tausend|milliers|\b(?:en miles|miles de)|migliaia|tusen"
    r"|(?:\bin|\bx|\() ?1[ ,.]?000(?![ ,.]?\d)|(?<![\d,. ]) ?[('_]000|\b000s|(?<![\d,.])1 ?000 pers"
)


@cache
def terms(name: str) -> Synonyms:
    """One entry of the vocabulary."""
    return Synonyms(LISTS[name])


def __getattr__(name: str) -> Synonyms:
    if name.lower() not in LISTS:
        raise AttributeError(name)
    return terms(name.lower())


@lru_cache(maxsize=20_000)
def says(text: str, *entries: str) -> bool:
    """Whether a text has a word or a phrase from any of some entries."""
    return any(terms(entry).within(text) for entry in entries)


def without(text: str, *entries: str) -> str:
    """The words of a text that are in none of some entries."""
    for entry in entries:
        text = terms(entry).remove(text)
    return text


def quantities_in(text: str) -> list[str]:
    """The quantities that a title or a name mentions."""
    if rates_per(text):
        return ["rates"]
    mentioned, rest = [], without(text, "whole_population")
    for quantity in _QUANTITIES:
        if says(rest, quantity) and not (quantity == "population" and "exposure" in mentioned):
            mentioned.append(quantity)
        rest = without(rest, quantity)
    return mentioned or ["population"] * says(text, "whole_population")


@lru_cache(maxsize=4096)
def function_of(label: str) -> str:
    """Which of a life table's functions a label names, whatever its values: survivors, probability, other."""
    bare, symbol = "".join(words(label)), _LIFE_TABLE_SYMBOL.search(label)
    if says(label, "probability") or bare == "q":
        return "probability"
    if bare == "lx" or (symbol and not symbol[1].startswith("T")):
        return "survivors"
    if symbol or bare in ("ax", "nax") or says(label, "expectancy", "imaginary"):
        return "other"
    return "survivors" if says(label, "survivors") and not quantities_in(label) else ""


@lru_cache(maxsize=4096)
def quantity_of(label: str) -> str:
    """The quantity that a column's or a file's name stands for, or an empty string."""
    if function_of(label):
        return ""
    found = quantities_in(label) or [name for name in _QUANTITIES[1:] if says(label, f"{name}_symbol")]
    if len(found) == 1 or "rates" in found:
        return found[0]
    return LISTS["quantity_letters"].get(" ".join(words(label)), "")


def without_quantity(label: str) -> str:
    """The other words of a label."""
    return without(label, *_QUANTITIES, "deaths_symbol", "exposure_symbol", "population_symbol")


def sex_in(text: str) -> str:
    """The one sex that a title or a name spells out, or an empty string."""
    male, female = says(text, "male"), says(text, "female")
    return "" if male == female else "male" if male else "female"


@lru_cache(maxsize=4096)
def sex_of(label: str) -> str:
    """``male``, ``female`` or ``total`` for a cell or a column's name, or an empty string."""
    if sex := sex_in(label):
        return sex
    return "total" if says(label, "total", "male") else LISTS["sex_codes"].get(_code(label), "")


def _code(label: str) -> str:
    return re.sub(r"\d| ", "", without_quantity(label))


def sexes_of(labels: list[str], headings: str = "") -> list[str]:
    """`sex_of` for labels that stand together, with an empty string for a code that has two readings.

    M is a woman beside H, and beside V in Spanish, but a man beside V in Dutch. The `headings` of the table
    may show its language.
    """
    codes, sexes = [*map(_code, labels)], [*map(sex_of, labels)]
    others = {sex for sex, code in zip(sexes, codes, strict=True) if code not in ("m", "v")}
    is_spanish, settled = says(headings, "spanish"), {}
    if "h" in codes or (is_spanish and "female" not in others):
        settled = {"v": "male", "m": "female" if "female" not in others and {"v", "h"} & {*codes} else ""}
    elif "v" in codes and not says(headings, "dutch"):
        settled = {"v": "", "m": ""}
    elif "n" in codes and "m" not in codes:
        settled = {"f": ""}  # Hungarian for a man
    return [*map(settled.get, codes, sexes)]


def rates_per(text: str) -> float | None:
    """The base in a phrase such as ``per 100,000``."""
    if not (base := _PER.search(fold(text))):
        return None
    return LISTS["bases"].get(base[1]) or float(re.sub(r"\D", "", base[1]))


def in_thousands(text: str) -> bool:
    """Whether a text says that counts are in thousands."""
    return not rates_per(text) and _THOUSANDS.search(fold(text)) is not None


def date_in(text: str) -> str:
    """When in the year a text says that a population was counted: start, mid, end or an empty string."""
    # The day on which a table was made says nothing of the day on which people were counted.
    text = re.sub(r"(?i)(last modified|updated|extracted|published|released|created|stand:).*", "", text)
    dates = [date for date in ("mid", "start", "end") if says(text, f"{date}_of_year")]
    return dates[0] if len(dates) == 1 else ""


def standard_sex(sex: object) -> str:
    """The user's choice of sex as ``male``, ``female`` or ``total``."""
    chosen = (sex_of(sex) if isinstance(sex, str) and len(words(sex)) == 1 else "") or sex
    require_choice("sex", chosen, ("male", "female", "total"))
    return str(chosen)
