"""PC-Axis files (``.px``): statements such as ``VALUES("age")="0","1";``, and last of all ``DATA=``."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, product

from stackmort.data.limits import MAX_DIMENSIONS, require_within
from stackmort.data.vocabulary import says
from stackmort.reading.formats.cubes import Dimension, as_time, cube_sheet, cube_size, is_known
from stackmort.reading.formats.text import decode, opening_words
from stackmort.reading.sheet import Sheet, opening

_START = re.compile(r'[A-Z][A-Z0-9-]+(\[[\w-]+\])?(\("[^"\n]*"\))?\s*=\s*("[^;]*|\w+\s*);')
_STATEMENT = re.compile(
    r'(?i)\s*+(?!DATA\s*=)([\w.-]++)\s*(?:\[([\w-]*+)\])?\s*(?:\(((?:"[^"]*+"|[^")])*+)\))?\s*='
    r'((?:"[^"]*+"|[^";]++)*+);'
)
_DATUM = re.compile(r'"([^"\n]*+)"|([^\s,;\x1a\0]++)')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MOST_ITEMS = 300_000


class _Keywords(dict[tuple[str, str], str]):
    """The statements in one language, by their keyword and what is in its brackets."""

    def listed(self, keyword: str, subject: str = "") -> list[str]:
        """The items between commas."""
        return [*map(_unquoted, re.findall(r'(?:"[^"]*+"|[^",])++', self.get((keyword, subject), "")))]

    def text(self, keyword: str, subject: str = "") -> str:
        return _unquoted(self.get((keyword, subject), ""))

    def variables(self) -> list[str]:
        return self.listed("STUB") + self.listed("HEADING")

    def keyed(self) -> list[str]:
        """The variables whose labels start each row of the data."""
        return [subject for keyword, subject in self if keyword == "KEYS"]

    def understood(self) -> tuple[bool, bool, int]:
        """How well this language serves: by its KEYS, and by its words for the age, the year and the sex."""
        names = self.variables()[:MAX_DIMENSIONS]
        return bool(self.keyed()), says(" ".join(names), "age"), min(3, sum(map(is_known, names)))


def is_pc_axis(content: bytes) -> bool:
    """Whether a file starts as PC-Axis does."""
    return bool(_START.match(opening_words(content)))


def read_pc_axis(label: str, content: bytes, encoding: str | None) -> Sheet:
    """The table in a PC-Axis file, in its main language unless its English is better understood."""
    # Files saved again as UTF-8 often keep the name of their old code page.
    stated = re.findall(r'CODEPAGE\s*=\s*"([\w-]{1,30})"', opening_words(content))
    text, notes = decode(label, content, encoding, *stated)
    languages: dict[str, _Keywords] = defaultdict(_Keywords)
    position = 0
    while statement := _STATEMENT.match(text, position):
        keyword, language, subject, value = statement.groups("")
        languages[language][keyword.upper(), _unquoted(subject)] = value
        position = statement.end()
        require_within(_MOST_ITEMS, len(languages[language]) + len(languages), label, "keywords")
    require_within(_MOST_ITEMS, text.count(",", 0, position), label, "labels")
    keywords = max(languages[""], languages["en"], key=_Keywords.understood)
    keyed = keywords.keyed()
    names = keyed + [name for name in keywords.variables() if name not in keyed[:MAX_DIMENSIONS]]
    require_within(MAX_DIMENSIONS, len(names), label, "variables")
    dimensions = [_dimension(keywords, name) for name in names]
    unit = "" if any(any(side.units) for side in dimensions) else keywords.text("UNITS")
    dimensions.append(Dimension("", [""], [unit], [keywords.text("REFPERIOD")]))
    size = cube_size(label, dimensions)
    title = keywords.text("TITLE") or keywords.text("DESCRIPTION") or keywords.text("CONTENTS")
    with opening(label, "PC-Axis"):
        # Some offices leave out the last semicolon. With KEYS, only that tells lost rows from rows of zeros.
        is_ended = text.rstrip("\x1a\0 \t\r\n").endswith(";") or (text.endswith("\n") and not keyed)
        start = re.compile(r"(?i)\s*DATA\s*=").match(text, position)
        if not (start and is_ended):
            raise ValueError("its keywords or its DATA break off")
        data = ((datum[2] or datum[1]).strip() for datum in _DATUM.finditer(text, start.end()))
        cells = _in_full(keywords, size, data) if keyed else islice(data, size + 1)
        sheet = cube_sheet(label, title, dimensions, [float(x) if _NUMBER.fullmatch(x) else x for x in cells])
    sheet.dash_is_nil, sheet.notes = True, notes
    return sheet


def _unquoted(item: str) -> str:
    """Quoted pieces with no comma between them are one long text."""
    return re.sub(r'"\s*"|"', "", item).strip()


def _dimension(keywords: _Keywords, name: str) -> Dimension:
    """A variable. Time may have no VALUES, but ``TLIST(A1),"2001","2002"`` or ``TLIST(A1,"2001"-"2005")``."""
    time = keywords.get(("TIMEVAL", name), "")
    years = re.findall(r"\b\d{4}\b", time)
    if len(years) == 2 and "-" in time:
        years = [*map(str, range(int(years[0]), int(years[1]) + 1))]
    labels = keywords.listed("VALUES", name) or years
    contents = labels if name == keywords.text("CONTVARIABLE") else []
    units, days = ([keywords.text(keyword, one) for one in contents] for keyword in ("UNITS", "REFPERIOD"))
    return Dimension(as_time(name) if time else name, labels, units, days)


def _in_full(keywords: _Keywords, size: int, data: Iterator[str]) -> list[str]:
    """With KEYS, each row starts with its labels or codes, and rows of nothing but zeros are left out."""
    keys = [keywords.listed(keywords.text("KEYS", name).upper(), name) for name in keywords.keyed()]
    rows: dict[tuple[str, ...], list[str]] = {key: [] for key in islice(product(*keys), size + 1)}
    width = size // len(rows)
    while key := tuple(islice(data, len(keys))):
        cells = [*islice(data, width)]
        if rows.get(key) != [] or not cells:
            raise ValueError(f"the row of DATA for {key} is empty, repeated or not among the KEYS")
        rows[key] = cells
    return [cell for row in rows.values() for cell in row or ["-"] * width]
