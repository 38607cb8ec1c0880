"""Numbers as people write them: decimal commas, thousands marks, flags, and signs for what is missing."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.words import listing, quote, without_footnotes
from stackmort.errors import InputError
from stackmort.reading.options import WARNING, option
from stackmort.reading.sheet import Cells, Exact, Sheet

DASHES = frozenset("-\u2010\u2012\u2013\u2014\u2015\u2212\uff0d")
_BLANK = re.compile(r"|[-.\u2010\u2012-\u2015\u2212\uff0d]|n/?a|n\.a\.|na[nt]|null|none|<na>|\\n")
_WITHHELD = re.compile(
    r"[.:*…·?†]+|--+|[/xcsu]|[\[(][a-z][\])]|: ?[a-z]{1,2}|(<=?|≤) ?\d{1,2}|#?n[/.]a\.?|n\.d\."
    r"|#div/0!|missing|suppressed|unreliable|confidential|not (applicable|available)"
)
_FLAG = re.compile(r" [bdeprsu]{1,3}$| ?\((?:[a-z]|unreliable|provisional)\)$", re.IGNORECASE)
_SIGNS = str.maketrans("'\u2019\u2212", "  -")
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)"
        rf"(?:[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?: \d{{3}})+)|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_SMALL = re.compile(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,3})?) ?(%|/[1-9]\d?)?", re.ASCII)


def _bare(cell: str) -> str:
    """A number without its flag, and with any gap between thousands as a plain space."""
    if cell.replace(".", "").isdecimal() and cell.isascii():
        return cell
    plain = unicodedata.normalize("NFKC", without_footnotes(cell.lstrip("'")))
    return _FLAG.sub("", plain).translate(_SIGNS)


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number: both, one or none."""
    bare = _bare(cell) if len(cell) < 60 else ""
    return [mark for mark, form in _FORMS.items() if form.fullmatch(bare)]


def _proofs(cells: Iterable[str]) -> list[str]:
    """The decimal mark of each cell that can have only one."""
    written = (_marks(cell) for cell in cells if not isinstance(cell, Exact))
    return [marks[0] for marks in written if len(marks) == 1]


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    return bool(_marks(cell))


def possible_marks(cells: Iterable[str]) -> str:
    """The decimal marks that no cell rules out, or a point if both are."""
    return max(_proofs(cells), default=".,")


def value_under(mark: str, cell: str) -> float:
    """A cell's value under a decimal mark, or NaN."""
    if isinstance(cell, Exact):
        return float(cell)
    bare = _bare(cell[:60])
    if not _FORMS[mark].fullmatch(bare):
        return np.nan
    return float(bare.replace(_OTHER[mark], "").replace(" ", "").replace(",", "."))


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is nothing. A spreadsheet's error, such as ``#N/A``, does not."""
    return bool(_BLANK.fullmatch(cell.lower()))


def is_placeholder(cell: str) -> bool:
    """Whether a cell stands where a number would."""
    return is_blank(cell) or bool(_WITHHELD.fullmatch(cell.lower()))


def small_number(cell: str) -> float:
    """A number too small for a mark between thousands, such as ``2,5%`` or ``2/3``.

    A blank is NaN, and what is not a number is infinite.
    """
    text = " ".join(cell.lower().lstrip("'").replace(",", ".").replace("\u2212", "-").split())
    if is_blank(text):
        return np.nan
    if not (parts := _SMALL.fullmatch(text)):
        return np.inf
    return float(parts[1]) / (1 if not parts[2] else 100 if parts[2] == "%" else int(parts[2][1:]))


def read_numbers(
    cells: Cells, what: str, sheet: Sheet, decimal: str | None, at: Callable[[int], str]
) -> Array:
    """The value of each cell under the one decimal mark that they share. `at` starts a message about one.

    A sign for what is missing gives NaN, and so does a dash. What is not a number is infinite.
    """
    joined = "\n".join(cells)
    # Plain numbers need no more thought, unless every point may be one between thousands.
    is_certain = "." not in joined or re.search(r"(?m)\.(\d\d?$|\d{4})", joined)
    if decimal != "," and is_certain and not joined.encode().translate(None, b"0123456789.\n"):
        with suppress(ValueError):
            return np.where((cells == "") | (cells == "."), "nan", cells).astype(float)
    codes, labels = pd.factorize(cells)
    mark = _decimal_mark(
        labels[:20_000], what, sheet, decimal, lambda label: at(int((cells == label).argmax()))
    )
    values = np.array([value_under(mark, label) for label in labels])
    others = labels[np.isnan(values)]
    values[np.isnan(values)] = [np.nan if is_placeholder(label) else np.inf for label in others]
    if withheld := [label for label in others if is_placeholder(label) and not is_blank(label)]:
        sheet.note(
            f"cells of {what} that are marked {listing(withheld, 4)} are taken as missing. If small counts "
            "were suppressed, the rates that remain are too high.",
            WARNING * ("#" in "".join(withheld)),
        )
    if not all(label[-1].isdigit() for label in labels[np.isfinite(values)]):
        sheet.note(f"flags on the numbers of {what}, such as a p for provisional, were ignored.")
    return values[codes]


def _decimal_mark(labels: Cells, what: str, sheet: Sheet, given: str | None, at: Callable[[str], str]) -> str:
    """The mark that the user gave, or that these labels or the rest of their sheet show."""
    written = [label for label in labels if not isinstance(label, Exact) and is_number(label)]
    marked = [label for label in written if "." in label or "," in label]
    proofs = _proofs(marked)
    # A mark that these numbers rule out was meant for another file.
    if not marked or given in (proofs or _OTHER):
        return given or "."
    if proofs := proofs or _proofs(sheet.cells[:: len(sheet.cells) // 500 + 1, :200].ravel()):
        return max(".,", key=proofs.count)
    # Every mark is followed by just three digits, so 1.234 may be about one or about a thousand.
    example = marked[0]
    seen, other = ".," if "." in example else ",."
    whole = max(map(int, filter(str.isdecimal, written)), default=0)
    if what != "rates" and ((len(marked) >= 20 and 0 < whole < 1000) or seen == sheet.separator):
        mark, meaning = other, "a mark between thousands"
    elif seen == "." and (what == "rates" or whole >= 1000 or (not whole and sheet.separator in (",", " "))):
        mark, meaning = seen, "the decimal mark"
    else:
        raise InputError(
            f"{at(example)}: {quote(example)} may mean {value_under(other, example):.0f} or "
            f"{value_under(seen, example):g}, and nothing in the file shows which. Name the decimal "
            f"mark: {option('decimal', other)} for the first, or {option('decimal', seen)}."
        )
    sheet.note(f"{seen!r} in {what} is taken as {meaning}. To change that, use --decimal.")
    return mark
