"""Which column of a file of lives holds what."""

import re
from collections.abc import Mapping
from functools import lru_cache

from stackmort.data.lives.dates import is_date
from stackmort.data.readers.options import column_option
from stackmort.data.readers.records import Records
from stackmort.data.readers.values import vocabulary
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError

#: The roles that only a file of lives has. "death" is a date of death.
LIVES_ROLES = ("birth", "entry", "exit", "status", "death")
ROLES = ("sex", *LIVES_ROLES)
DESCRIPTIONS = {
    "sex": "sex",
    "birth": "date of birth",
    "entry": "date of entry",
    "exit": "date of exit",
    "status": "reason for leaving",
    "death": "date of death",
}

_OWNER = "(?:member|life|policy|pension|pensioner|scheme|cover|study|obs|observation|exposure|risk|followup)?"
_DATE = "(?:date|dt|datum|dato|fecha|data|day)"
_DATES = {
    "birth": "birth|born|dob|geburts?|geb|naissance|nacimiento|nascimento|nascita|geboorte|fodelse|fodsels",
    "entry": "entry|entered|enter|in|start|started|from|begin|join|joined|joining|doj|commencement|commenced|"
    "inception|issue|effective|enroll?ment|enroll?ed|hire|hired|retirement|retired|eintritts?|beginn|entree|"
    "debut|adhesion|alta|entrada|ingreso|ingresso|ingangs?",
    "exit": "exit|exited|out|end|ended|to|until|stop|left|leave|leaving|dol|termination|terminated|cessation|"
    "ceased|lastseen|lastobserved|austritts?|abgangs?|ende|sortie|fin|baja|salida|uscita|eind",
    "death": "death|died|dead|deceased|dod|todes?|sterbe|deces|defuncion|fallecimiento|morte|overlijdens?",
}
_LEAVING = "(?:exit|leaving|leave|left|termination|cessation|end|out|vital|current|final)"
_REASON = "(?:status|state|reason|cause|mode|type|why|event|outcome|decrement)"
_HEADINGS = {
    role: re.compile(rf"{_OWNER}(?:{_DATE}(?:of|de|di|d)?)?(?:{stems})(?:of{_OWNER})?(?:{_DATE}|on|at)?")
    for role, stems in _DATES.items()
} | {
    "status": re.compile(
        rf"{_OWNER}(?:{_LEAVING}{_REASON}|(?!type|mode$){_REASON}(?:(?:of|for|at|on|they)?{_LEAVING})?|"
        rf"typeof{_LEAVING}|(?:is|has)?(?:death|died|dead|deceased|alive|censored)|(?:austritts|abgangs)?grund|"
        r"statut|motif(?:de)?(?:sortie)?|estado|motivo|causa|reden)(?:code|flag|ind|indicator)?"
    ),
    "id": re.compile(rf"(?:{_OWNER}|person)(?:id|no|number|ref|reference)"),
}
_SAMPLE = 1000


def squashed(heading: str) -> str:
    """A heading's letters, without what is in brackets."""
    return "".join(words(re.sub(r"[(\[].*", "", heading[:100])))


@lru_cache(maxsize=4096)
def roles_of(heading: str) -> frozenset[str]:
    """What a column with this heading may hold. ``Died`` may be a date or a flag."""
    roles = {role for role, pattern in _HEADINGS.items() if pattern.fullmatch(squashed(heading))}
    is_sex = (
        vocabulary.SEX.match(re.sub(r"(?i)^member|code$", "", heading[:100])) or squashed(heading) == "mf"
    )
    return frozenset(roles | {"sex"} if is_sex else roles)


def is_header(names: list[str], chosen: Mapping[str, str]) -> bool:
    """Whether a row names a date of birth and something else of a life's, given the user's `chosen` names."""
    roles = {role for name in names for role in roles_of(name)}
    roles |= {role for role, name in chosen.items() if words(name) in map(words, names)}
    return "birth" in roles and len(roles.intersection(LIVES_ROLES)) > 1


def find_columns(records: Records, chosen: Mapping[str, str]) -> dict[str, int]:
    """The column of each role that has one."""
    columns = {
        role: named_column(records, name, f"for the {DESCRIPTIONS[role]}") for role, name in chosen.items()
    }
    candidates: dict[str, list[int]] = {}
    for column, name in enumerate(records.names):
        roles = roles_of(name) if column not in columns.values() else frozenset()
        if roles >= {"death", "status"}:
            roles = frozenset(["death" if has_dates(records, column) else "status"])
        for role in roles - set(chosen):
            candidates.setdefault(role, []).append(column)
    for role, options in candidates.items():
        if len(options) > 1 and role != "id":
            names = [records.names[column] for column in options]
            remedy = "Rename one" if names[0] == names[1] else f"Choose with {column_option(role, names[0])}"
            raise InputError(
                f"{records.sheet.label} has several columns that may be the {DESCRIPTIONS[role]}: "
                f"{listing(names)}. {remedy}."
            )
        columns[role] = options[0]
    return columns


def has_dates(records: Records, column: int) -> bool:
    """Whether one of the first cells that are filled in is a date, and too long to be a flag or a year."""
    cells = records.cells[:, column]
    filled = cells[cells != ""][:_SAMPLE]
    return any(len(cell) > 4 and is_date(cell) for cell in filled)


def named_column(records: Records, name: str, purpose: str) -> int:
    """The column that the user named."""
    if len(matches := records.find(str(name))) != 1:
        raise InputError(
            f"{records.sheet.label} has {len(matches) or 'no'} column{'s' * bool(matches)} {quote(name)} "
            f"{purpose}. Its columns are {listing(records.names, 15)}."
        )
    return matches[0]
