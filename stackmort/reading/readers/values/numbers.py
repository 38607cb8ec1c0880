"""Numbers as people write them: decimal commas, thousands marks, flags, and signs for what is missing."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from stackmort.data.words import listing, quote, without_footnotes
from stackmort.errors import InputError
from stackmort.reading.readers.options import WARNING, ReadOptions, option
from stackmort.reading.readers.sheet import Cells, Exact, Sheet

_DASHES = frozenset("-\u2010\u2012\u2013\u2014\u2015\u2212\uff0d")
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
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0C, 0xFF1A)} | {0x2212: ord("-")}


def _bare(cell: str) -> str:
    """A number without its flag, and with any gap between thousands as a plain space."""
    if cell.isdigit() and cell.isascii():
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
    return cell.lower() in _ABSENT or cell in _DASHES or cell.lower() in ("n/a", "n.a.", "nat", "\\n")


def is_placeholder(cell: str) -> bool:
    """Whether a cell stands where a number would."""
    return cell in _DASHES or cell.lower() in _ABSENT or _WITHHELD.fullmatch(cell.lower()) is not None


@dataclass
class NumberReader:
    """Reads the cells of one quantity in one sheet."""

    sheet: Sheet
    quantity: str
    options: ReadOptions
    describe: Callable[[int], tuple[str, str]]
    """For a cell's position: the place in the file, and its age and year if it has them."""
    neighbours: Callable[[], Iterable[str]]
    """The sheet's other numbers, which may show what the decimal mark is."""
    notes: list[str]

    def read(self, cells: Cells, ages: NDArray[np.int64] | None = None) -> NDArray[np.float64]:
        """The value of each cell, NaN where it is missing. Without `ages`, a dash is missing by default."""
        values = self._plain(cells)
        if values is None:
            values = self._general(cells, ages)
        absurd = (values > 1e15) | ((values > 0) & (values < 1e-100))
        for bad, fault in ((values < 0, "negative"), (absurd, "out of all range")):
            if bad.any():
                self._refuse(int(bad.argmax()), cells, fault)
        return values

    def _plain(self, cells: Cells) -> NDArray[np.float64] | None:
        """The fast path, for nothing but digits and points that are certainly decimal."""
        joined = "\n".join(cells)
        if self.options.decimal == "," or re.search(r"[^0-9.\n]", joined):
            return None
        if re.search(r"\.\d", joined) and not re.search(r"\.\d\d?$|\.\d{4}", joined, re.MULTILINE):
            return None
        try:
            return np.where((cells == "") | (cells == "."), "nan", cells).astype(float)
        except ValueError:
            return None

    def _general(self, cells: Cells, ages: NDArray[np.int64] | None) -> NDArray[np.float64]:
        values = np.full(cells.size, np.nan)
        written: dict[int, str] = {}
        dashes, withheld, flagged = [], [], []
        for index, cell in enumerate(cells):
            if cell.lower() in _ABSENT or (self.quantity == "rates" and cell.lower() == "inf"):
                continue
            if isinstance(cell, Exact):
                values[index] = float(cell)
            elif is_number(cell):
                written[index] = _bare(cell)
                if len(written[index]) < len(cell.lstrip("'")):
                    flagged.append(cell)
            elif cell in _DASHES:
                dashes.append(index)
            elif is_placeholder(cell):
                withheld.append(cell)
            else:
                self._refuse(index, cells, "not a number")
        mark = self._given_mark(written) or self._decimal_mark(written, cells)
        for index, bare in written.items():
            if not _FORMS[mark].fullmatch(bare):
                self._refuse(
                    index, cells, f"not a number if {mark!r} is the decimal mark, as it is elsewhere"
                )
            values[index] = float(bare.translate(_PLAIN[mark]))
        if dashes:
            self._fill_dashes(values, np.array(dashes), ages)
        if withheld:
            self._note(
                f"{len(withheld):,} cells of {self.quantity} are marked "
                f"{listing(dict.fromkeys(withheld), 4)} and are taken as missing. If small counts were "
                "suppressed, the rates that remain are too high.",
                WARNING if any(cell.startswith("#") for cell in withheld) else "",
            )
        if flagged:
            self._note(f"flags on {len(flagged):,} numbers, as in {quote(flagged[0])}, were ignored.")
        return values

    def _given_mark(self, written: dict[int, str]) -> str | None:
        """The user's mark, unless these numbers rule it out: it was then meant for another file."""
        mark = self.options.decimal
        if mark is None or mark in (possible := possible_marks(written.values())):
            return mark
        if any(_marks(bare) == mark for bare in written.values()):
            return mark
        self._note(f"the decimal mark of the {self.quantity} can only be {possible!r}, so that is used.")
        return possible

    def _decimal_mark(self, written: dict[int, str], cells: Cells) -> str:
        marked = {index: bare for index, bare in written.items() if "." in bare or "," in bare}
        if not marked:
            return "."
        proofs = [marks for bare in marked.values() if len(marks := _marks(bare)) == 1]
        if not proofs:
            others = (_marks(_bare(cell)) for cell in self.neighbours() if not isinstance(cell, Exact))
            proofs = [marks for marks in others if len(marks) == 1]
        if proofs:
            mark = max(".,", key=proofs.count)
            if mark == ",":
                self._note(f"the decimal mark of the {self.quantity} is ','.")
            return mark
        # Every mark is followed by just three digits, so 1.234 may be about one or about a thousand.
        index, example = next(iter(marked.items()))
        seen = "." if "." in example else ","
        whole = [
            float(bare.replace(" ", "")) for i, bare in written.items() if i not in marked and bare.strip("0")
        ]
        groups = len(set(marked.values())) >= 20 and 0 < max(whole, default=0) < 1000
        if self.quantity != "rates" and (groups or seen == self.sheet.separator):
            mark = "," if seen == "." else "."
        elif (seen == "." and (self.quantity == "rates" or max(whole, default=0) >= 1000)) or (
            seen == "." and not whole and self.sheet.separator in (",", " ")
        ):
            mark = "."
        else:
            raise InputError(
                f"{self.describe(index)[0]}: {quote(cells[index])} may mean {example.replace(seen, '')} or "
                f"{float(example.replace(seen, '.')):g}, and nothing in the file shows which. Name the "
                f"decimal mark with {option('decimal', '.')} or {option('decimal', ',')}."
            )
        meaning = "the decimal mark" if mark == seen else "a mark between thousands"
        self._note(f"{seen!r} in {quote(example)} is taken as {meaning}. To change that, use --decimal.")
        return mark

    def _fill_dashes(
        self, values: NDArray[np.float64], dashes: NDArray[np.int64], ages: NDArray[np.int64] | None
    ) -> None:
        """Many offices print a dash for nil. Then no 0 is printed, and the dashes are among small counts."""
        meaning = self.options.dash or ("zero" if self.sheet.dash_is_nil else None)
        if meaning is None and ages is None:
            return
        if meaning is None and ages is not None:
            known = ~np.isnan(values)
            beside = values[known & np.isin(ages, ages[dashes])]
            nil = 0 < values[known].min(initial=np.inf) <= 2 and (not beside.size or np.median(beside) <= 20)
            meaning = "zero" if nil and self.quantity != "rates" else "missing"
        if meaning == "zero":
            values[dashes] = 0
        other = option("dash", "missing" if meaning == "zero" else "zero")
        self._note(
            f"{dashes.size:,} dashes among the {self.quantity} are taken as {meaning}. Or use {other}."
        )

    def _note(self, text: str, start: str = "") -> None:
        self.notes.append(f"{start}{self.sheet.label}: {text}")

    def _refuse(self, index: int, cells: Cells, fault: str) -> NoReturn:
        place, cell = self.describe(index)
        raise InputError(
            f"{place}: {quote(cells[index])}, given for the {self.quantity}{cell and f' at {cell}'}, is "
            f"{fault}. Correct it{cell and ', or leave the cell empty if it is not known'}."
        )
