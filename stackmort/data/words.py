"""Reducing a label to plain lower-case words, so that its spelling does not matter."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import filterfalse, groupby

DAMAGED = "\ufffd"
_PLAIN = str.maketrans(
    {"ø": "o", "æ": "ae", "ł": "l", "ð": "d", "\u0131": "i", "≥": ">=", "≤": "<="}
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2015\u2212\u301c~", "-")
)
_FOOTNOTE = re.compile(
    r"[⁰¹²³⁴-⁹†‡*]+\)?|\[(?:note )?\w{1,2}\]|(?<=\S) ?\(\d\)$|(?<=\w) \d\)$", re.IGNORECASE
)
_WORD = re.compile(rf"(?:[^\W\d_]|{DAMAGED})+|\d+")


def fold(text: str) -> str:
    """Lower the case, and drop accents and typographic forms."""
    if text.isascii():
        return text.lower().strip()
    with suppress(UnicodeError):
        # UTF-8 that was once opened as Windows text and saved again.
        text = text.encode("cp1252").decode("utf-8")
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(filterfalse(unicodedata.combining, letters)).translate(_PLAIN).strip()


def bare_label(label: str) -> str:
    """An age or a year without a code before it, brackets round it or a footnote after it."""
    label = re.sub(r"^[A-Z0-9_+-]+: |^\d{3}\S? (?=\d+ [a-zå])", "", label)
    label = without_footnotes(re.sub(r"^\[([^,;\[\]]+)\]$", r"\1", label))
    # A whole number may have been saved as 6.0E+01.
    return f"{float(label):g}" if re.fullmatch(r"\d(\.\d+)?[eE]\+?0*\d", label) else fold(label)


def without_footnotes(label: str) -> str:
    """Drop the marks that point to a footnote, whose digits would pass for part of a number."""
    return _FOOTNOTE.sub("", label).strip()


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words and numbers of a label. ``AgeGroup``, ``age_group`` and ``Age group`` give the same."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID\b)", " ", text[:1000])
    return tuple(_WORD.findall(fold(re.sub(r"(?<=\w)\?(?=\w)", DAMAGED, text))))


class Synonyms:
    """Words and phrases that mean one thing, written with commas between them."""

    def __init__(self, terms: str) -> None:
        phrases = {" ".join(words(term)) for term in terms.split(",")}
        self._phrases = sorted(phrases, key=lambda phrase: (-len(phrase), phrase))
        self._pattern = re.compile(rf"(?<!\S)(?:{'|'.join(self._phrases)})(?!\S)")

    def _plain(self, text: str) -> str:
        return " ".join(self._mend(word) if DAMAGED in word else word for word in words(text))

    def _mend(self, word: str) -> str:
        """Fill in the letters that a wrong encoding destroyed, where enough of the word is left."""
        parts = re.split(f"{DAMAGED}+", word)
        if len(parts) > 3 or sum(map(len, parts)) < 2:
            return word
        return next((term for term in self._phrases if re.fullmatch(".".join(parts), term)), word)

    def within(self, text: str) -> bool:
        """Whether the text has one of the terms."""
        return self._pattern.search(self._plain(text)) is not None

    def match(self, text: str) -> bool:
        """Whether the text is one of the terms and nothing else."""
        return self._pattern.fullmatch(self._plain(text)) is not None

    def remove(self, text: str) -> str:
        """The words that are left without the terms."""
        return " ".join(self._pattern.sub(" ", self._plain(text)).split())


def quote(text: object) -> str:
    """A cell for a message: short, and with no control characters."""
    shown = str(text)
    return repr(shown if len(shown) <= 60 else shown[:57] + "...")


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few of some labels, for a message."""
    shown = list(items)
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(map(quote, shown[:most])) + more


def runs(numbers: Sequence[int], most: int = 8) -> str:
    """Sorted whole numbers as ranges, such as ``1914-1918, 1940``."""
    spans = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    shown = [f"{first}-{rest[-1]}" if rest else str(first) for first, *rest in spans[:most]]
    return ", ".join(shown) + " and more" * (len(spans) > most)
