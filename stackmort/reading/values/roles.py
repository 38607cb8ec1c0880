"""What the headings of a file of lives or members mean. Both kinds of file share this vocabulary."""

import re
from functools import lru_cache

from stackmort.data import vocabulary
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
    "status": rf"{_OWNER}(?:{_LEAVING}{_REASON}|(?!type|mode$){_REASON}(?:(?:of|for|at|on|they)?{_LEAVING})?|"
    rf"typeof{_LEAVING}|(?:is|has)?(?:death|died|dead|deceased|alive|censored)|(?:austritts|abgangs)?grund|"
    r"statut|motif(?:de)?(?:sortie)?|estado|motivo|causa|reden)(?:code|flag|ind|indicator)?",
    "id": rf"(?:{_OWNER}|person|pol|employee|client|ni|mitglieds?|personal|vertrags)"
    r"(?:id|identifier|no|nr|num|number|nummer|ref|reference)|nino|ssn|matricule",
    "birth_year": "birthyear|yearofbirth|yob|geburtsjahr|jahrgang|geboortejaar|anneedenaissance",
}
#: The roles whose headings are listed in the vocabulary.
_LISTED = [name.removeprefix("role_") for name in vocabulary.LISTS if name.startswith("role_")]


def squashed(heading: str) -> str:
    """A heading's letters, without what is in brackets."""
    return "".join(words(re.sub(r"[(\[].*", "", heading[:100])))


@lru_cache(maxsize=4096)
def roles_of(heading: str) -> frozenset[str]:
    """What a column with this heading may hold. ``Died`` may be a date or a flag."""
    heading = heading[:100]
    if vocabulary.SPOUSE.within(heading) and not vocabulary.ROLE_MARRIED.match(
        vocabulary.PADDING.remove(heading)
    ):
        rest = vocabulary.SPOUSE.remove(heading)
        core = vocabulary.PADDING.remove(units_in(rest)[2])
        is_share = not core or vocabulary.SHARE.match(core)
        return frozenset(["spouse_share"] if is_share else (f"spouse_{role}" for role in roles_of(rest)))
    plain = vocabulary.MEMBER.remove(heading)
    periods, _, bare = units_in(heading)
    bare = vocabulary.MEMBER.remove(bare)
    letters = {squashed(heading), vocabulary.PADDING.remove(plain).replace(" ", "")}
    roles = {
        role for role, pattern in _PATTERNS.items() if any(re.fullmatch(pattern, text) for text in letters)
    }
    forms = [plain, vocabulary.PADDING.remove(plain)]
    for role in _LISTED:
        # Only money and its growth are by the month or the year. An age in months is not an age.
        with_unit = [bare, vocabulary.PADDING.remove(bare)] if role == "pension" or periods == {1} else []
        roles |= {role} if any(map(vocabulary.terms(f"role_{role}").match, forms + with_unit)) else set()
    if vocabulary.SEX.match(
        re.sub(r"(?i)^member|code$", "", re.sub(r"\s*[(\[].*", "", heading))
    ) or vocabulary.SEX.match(plain):
        roles.add("sex")
    if "pension" in roles:
        return frozenset(["pension"])
    return frozenset(roles | {"age"} if not roles and vocabulary.AGE.match(forms[1]) else roles)


def unknown_in_pension(heading: str) -> str:
    """The words of a pension's heading that are not understood, and are placed as a unit might be."""
    rest = vocabulary.TOTAL.remove(
        vocabulary.MEMBER.remove(units_in(re.sub(r"\b(19|20)\d\d\b", "", heading))[2])
    )
    is_qualified = vocabulary.ROLE_PENSION.within(rest) or re.search(
        r"[(\[/]|\b(per|pro|p[ao]r|in)\b", heading
    )
    return vocabulary.ROLE_PENSION.remove(vocabulary.PADDING.remove(rest)) if is_qualified else ""


def may_hide_unit(text: str) -> bool:
    """Whether a title or a label has words, other than names, in a language that is not known."""
    common = " ".join(word for word in text.split() if word == word.lower() and not re.search(r"\d|@", word))
    return not vocabulary.FAMILIAR.within(text) and bool(unknown_in_pension(f"({common})"))
