"""What the headings of a file of lives or members mean. Both kinds of file share this vocabulary."""

import re
from functools import lru_cache

from stackmort.data.vocabulary import LISTS, says, terms, without
from stackmort.data.words import words
from stackmort.reading.values.money import units_in

_OWNER = "(?:member|life|policy|pension|pensioner|scheme|cover|study|obs|observation|exposure|risk|followup)?"
_DATE = "(?:date|dt|datum|dato|fecha|data|day)"
_EVENTS = {
    "birth": "birth|born|dob(?:th)?|geburts?|geb|naissance|nacimiento|nascimento|nascita|geboorte|fodsels|"
    "fodelse",
    "entry": "entry|entered|enter|in|start|started|from|begin|join|joined|joining|doj|commencement|commenced|"
    "inception|issue|effective|enroll?ment|enroll?ed|hire|hired|retirement|retired|eintritts?|beginn|entree|"
    "debut|adhesion|alta|entrada|ingreso|ingresso|ingangs?",
    "exit": "exit|exited|out|end|ended|to|until|stop|left|leave|leaving|dol|dox|termination|terminated|"
    "cessation|ceased|lastseen|lastobserved|transfer(?:red)?out|(?:term|lapse|surrender|withdrawal)(?=d[at])|"
    "austritts?|abgangs?|ende|sortie|fin|baja|salida|uscita|eind",
    "death": "death|died|dead|deceased|dod(?:th)?|todes?|sterbe|deces|defuncion|fallecimiento|morte|"
    "overlijdens?",
    "retirement_date": "(?:normal|planned|expected)?(?:retirement|ret|retraite|jubilacion)|nrd|npd|vesting|"
    "(?:normal)?pension(?=da|start|comm)(?:start|commencement)?|rentenbeginn|pensioen(?=da)",
}
_LEAVING = "(?:exit|leaving|leave|left|termination|cessation|end|out|vital|current|final)"
_REASON = "(?:status|state|reason|cause|mode|type|why|event|outcome|decrement)"
# These match a heading's letters run together, without what is in brackets.
_PATTERNS = {
    role: rf"{_OWNER}(?:{_DATE}(?:of|de|di|d)?)?(?:{stems})(?:of{_OWNER})?(?:{_DATE}|on|at)?"
    for role, stems in _EVENTS.items()
} | {
    "status": rf"{_OWNER}(?:{_LEAVING}{_REASON}|"
    rf"(?!type|mode$|state$){_REASON}(?:(?:of|for|at|on|they)?{_LEAVING})?|"
    rf"typeof{_LEAVING}|(?:is|has)?(?:death|died|dead|deceased|alive|censored)|(?:austritts|abgangs)?grund|"
    r"statut|motif(?:de)?(?:sortie)?|estado|motivo|causa|reden)(?:code|flag|ind|indicator)?",
    "id": rf"(?:{_OWNER}|person|pol|employee|client|ni|mitglieds?|personal|vertrags)"
    r"(?:id|identifier|no|nr|num|number|nummer|ref|reference)|nino|ssn|matricule",
    "birth_year": "birthyear|yearofbirth|yob|geburtsjahr|jahrgang|geboortejaar|anneedenaissance",
    "retirement_year": "(?:normal|planned|expected)?(?:(?:retirement|ret|pensionstart)year|yearofretirement)|"
    "rentenjahr|anneederetraite|pensioenjaar",
}
#: The roles whose headings are listed in the vocabulary.
_LISTED = [name.removeprefix("role_") for name in LISTS if name.startswith("role_")]


def squashed(heading: str) -> str:
    """A heading's letters, without what is in brackets."""
    return "".join(words(re.sub(r"[(\[].*", "", heading[:100])))


@lru_cache(maxsize=4096)
def roles_of(heading: str) -> frozenset[str]:
    """What a column with this heading may hold. ``Died`` may be a date or a flag."""
    forms = _forms(heading := heading[:100])
    periods, _, unitless = units_in(heading)
    if says(heading, "spouse") and not _is_called("married", forms):
        core = without(unitless, "spouse", "padding")
        if not core or terms("share").match(core):
            return frozenset(["spouse_share"])
        return frozenset(f"spouse_{role}" for role in roles_of(without(heading, "spouse")))
    if _is_called("pension", forms + _forms(unitless)):
        return frozenset(["pension"])
    letters = squashed(heading), squashed(forms[1])
    roles = {role for role, pattern in _PATTERNS.items() if any(map(re.compile(pattern).fullmatch, letters))}
    # Only money is by the month, and its growth by the year. An age in months is not an age.
    yearly = _forms(unitless) * (periods == {1} and "retirement_year" not in roles)
    roles |= {role for role in _LISTED if _is_called(role, forms + yearly)}
    if terms("sex").match(
        without(re.sub(r"(?i)^member(?=sex|gen)|(code)? *([(\[].*)?$", "", heading), "member")
    ):
        roles.add("sex")
    return frozenset(roles or ["age"] * terms("age").match(forms[1]))


def _forms(heading: str) -> list[str]:
    """A heading without a word for the member, and also without words that add nothing."""
    return [without(heading, "member"), without(heading, "member", "padding")]


def _is_called(role: str, forms: list[str]) -> bool:
    return any(map(terms(f"role_{role}").match, forms))


def unknown_in_pension(heading: str) -> str:
    """The words of a pension's heading that are not understood, and are placed as a unit might be."""
    rest = without(units_in(re.sub(r"\b(19|20)\d\d\b", "", heading))[2], "member", "total")
    is_qualified = says(rest, "role_pension") or re.search(r"[(\[/]|\b(per|pro|p[ao]r|in)\b", heading)
    return without(rest, "padding", "role_pension") if is_qualified else ""


def may_hide_unit(text: str) -> bool:
    """Whether a title or a label has words, other than names, in a language that is not known."""
    common = " ".join(word for word in text.split() if word == word.lower() and not re.search(r"\d|@", word))
    return not says(text, "familiar") and bool(unknown_in_pension(f"({common})"))
