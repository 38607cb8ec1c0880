"""Numbers as people write them: decimal commas, thousands marks, flags, and signs for what is missing."""

import re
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
_ABSENT = frozenset(["", ".", "na", "nan", "null", "none", "<na>"])
_WITHHELD = re.compile(
    r"[.:*…·?†]+|--+|[/xcsu]|[\[(][a-z][\])]|: ?[a-z]{1,2}|(<=?|≤) ?\d{1,2}|#?n[/.]a\.?|n\.d\."
    r"|#div/0!|missing|suppressed|unreliable|confidential|not (applicable|available)"
)
_FLAG = re.compile(r" [bdeprsu]{1,3}$| ?\((?:[a-z]|unreliable|provisional)\)$", re.IGNORECASE)
_GAPS = re.compile("[ \u00a0\u202f\u2009'\u2019]")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)"
        rf"(?:[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?: \d{{3}})+)|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {mark: str.maketrans({" ": None, ".": None, ",": None} | {mark: "."}) for mark in ".,"}
_SMALL = re.compile(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,3})?) ?(%|/[1-9]\d?)?", re.ASCII)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0C, 0xFF1A)} | {0x2212: ord("-")}


def _bare(cell: str) -> str:
    """A number without its flag, and with any gap between thousands as a plain space."""
    if cell.replace(".", "").isdigit() and cell.isascii():
        return cell
    return _GAPS.sub(" ", _FLAG.sub("", without_footnotes(cell.lstrip("'")))).translate(_FULL_WIDTH)


def _marks(bare: str) -> str:
    """The decimal marks under which a cell is a number: both, one or none."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(bare))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any notation."""
    return 0 < len(cell) < 60 and bool(_marks(_bare(cell)))


def possible_marks(cells: Iterable[str]) -> str:
    """The decimal marks that no cell rules out, or a point if both are."""
    written = [_marks(_bare(cell)) for cell in cells if len(cell) < 60 and not isinstance(cell, Exact)]
    return "".join(mark for mark in ".," if all(mark in marks for marks in written if marks)) or "."


def value_under(mark: str, cell: str) -> float:
    """A cell's value under a decimal mark, or NaN."""
    if isinstance(cell, Exact):
        return float(cell)
    bare = _bare(cell[:60])
    return float(bare.translate(_PLAIN[mark])) if _FORMS[mark].fullmatch(bare) else np.nan


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is nothing. A spreadsheet's error, such as ``#N/A``, does not."""
    return cell.lower() in _ABSENT or cell in DASHES or cell.lower() in ("n/a", "n.a.", "nat", "\\n")


def is_placeholder(cell: str) -> bool:
    """Whether a cell stands where a number would."""
    return cell in DASHES or cell.lower() in _ABSENT or _WITHHELD.fullmatch(cell.lower()) is not None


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
    is_certain = "." not in joined or re.search(r"\.\d\d?$|\.\d{4}", joined, re.MULTILINE)
    if decimal != "," and is_certain and not joined.encode().translate(None, b"0123456789.\n"):
        with suppress(ValueError):
            return np.where((cells == "") | (cells == "."), "nan", cells).astype(float)
    codes, labels = pd.factorize(cells)
    mark = _decimal_mark(labels, what, sheet, decimal, lambda label: at(int((cells == label).argmax())))
    values = np.array([value_under(mark, label) for label in labels])
    others = labels[np.isnan(values)]
    values[np.isnan(values)] = [np.nan if is_placeholder(label) else np.inf for label in others]
    if withheld := [label for label in others if is_placeholder(label) and not is_blank(label)]:
        sheet.note(
            f"cells of {what} that are marked {listing(withheld, 4)} are taken as missing. If small counts "
            "were suppressed, the rates that remain are too high.",
            WARNING * any(label.startswith("#") for label in withheld),
        )
    if flagged := next((label for label in labels[np.isfinite(values)] if not label[-1].isdigit()), ""):
        sheet.note(f"flags on numbers, as in {quote(flagged)}, were ignored.")
    return values[codes]


def _decimal_mark(labels: Cells, what: str, sheet: Sheet, given: str | None, at: Callable[[str], str]) -> str:
    written = [label for label in labels[:20_000] if is_number(label) and not isinstance(label, Exact)]
    marked = [label for label in written if "." in label or "," in label]
    proofs = _proofs(marked)
    # A mark that these numbers rule out was meant for another file.
    if given and (given in proofs or not proofs):
        return given
    if not marked:
        return "."
    # The sheet's other numbers may show it.
    if proofs := proofs or _proofs(sheet.cells[:: len(sheet.cells) // 500 + 1, :200].ravel()):
        return max(".,", key=proofs.count)
    # Every mark is followed by just three digits, so 1.234 may be about one or about a thousand.
    example = marked[0]
    seen, other = ".," if "." in example else ",."
    whole = max((value_under(".", label) for label in written if label.isdigit()), default=0)
    if what != "rates" and ((len(marked) >= 20 and 0 < whole < 1000) or seen == sheet.separator):
        mark = other
    elif seen == "." and (what == "rates" or whole >= 1000 or (not whole and sheet.separator in (",", " "))):
        mark = "."
    else:
        raise InputError(
            f"{at(example)}: {quote(example)} may mean {value_under(other, example):.0f} or "
            f"{value_under(seen, example):g}, and nothing in the file shows which. Name the decimal "
            f"mark: {option('decimal', other)} for the first, or {option('decimal', seen)}."
        )
    meaning = "the decimal mark" if mark == seen else "a mark between thousands"
    sheet.note(f"{seen!r} in {quote(example)} is taken as {meaning}. To change that, use --decimal.")
    return mark


def _proofs(cells: Iterable[str]) -> list[str]:
    """The decimal mark of each cell that can have only one."""
    marks = (_marks(_bare(cell[:60])) for cell in cells if not isinstance(cell, Exact))
    return [mark for mark in marks if len(mark) == 1]
