"""A backtest's summary as a table for a paper, in which the models' names stay text."""

import re
import unicodedata

import pandas as pd

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu mu nu xi pi rho varsigma sigma "
    "tau upsilon varphi phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = "geq leq neq approx sim pm times div cdot infty rightarrow leftarrow ell surd"
#: What pdflatex can set with no package.
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{
        character: f"$\\{name}$"
        for character, name in zip(
            "αβγδεζηθικλμµνξπρςστυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ≥≤≠≈∼±×÷·∞→←ℓ√",  # noqa: RUF001
            f"{_GREEK} {_SIGNS}".split(),
            strict=True,
        )
    },
    **{character: character for character in "ßæÆøØœŒłŁ°²³½—“”"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{ZERO WIDTH SPACE}": r"\allowbreak{}",
}
#: The command for each combining accent.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_NONE = "\N{EN DASH}"


def latex(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    """A ``table`` with a caption, as wide as a page's text at most. It needs only the booktabs package."""
    heading, *rows = (
        rf"\raggedright {' & '.join(map(_in_latex, row))} \\" for row in _cells(summary, confidence_set)
    )
    return "\n".join(
        [
            r"\begin{table}\centering",
            rf"\caption{{{_in_latex(_caption(summary, confidence_set))}}}",
            r"\medskip\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\begin{tabular}{@{}p{0.26\linewidth}rrrrrrr@{}}",
            *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def markdown(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    """A pipe table, and its caption as a paragraph."""
    heading, *rows = (f"| {' | '.join(map(_in_markdown, row))} |" for row in _cells(summary, confidence_set))
    caption = _in_markdown(_caption(summary, confidence_set))
    return "\n".join([heading, "| :-- |" + 7 * " --: |", *rows, "", caption, ""])


def p_value(value: float) -> str:
    """Three decimals, which are never rounded to a zero."""
    return "<0.001" if value < 0.001 else _number(value, ".3f")


def _number(value: float, style: str) -> str:
    return _NONE if pd.isna(value) else format(value, style).replace("-", "\N{MINUS SIGN}")


def _cells(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> list[tuple[object, ...]]:
    """The headings, and then a row for each model."""
    columns = {
        "Model": summary.index,
        "Cases": summary["cases"],
        "Won": summary["wins"].astype(str).mask(summary.index == summary.attrs["baseline"], _NONE),
        "CRPS ratio": summary["crps_ratio"].apply(_number, style=".3f"),
        "p-value": summary["p_value"].map(p_value),
        "In set": confidence_set["included"]
        .map({True: "yes", False: "no"})
        .where(confidence_set["p_value"].notna(), _NONE),
        "Log gain": summary["log_score_gain"].apply(_number, style="z.2f"),
        "Cover": summary["cover95"].apply(_number, style=".1%"),
    }
    return [tuple(columns), *zip(*columns.values(), strict=True)]


def _caption(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    sentences = [
        f"Forecasts against {summary.attrs['baseline']}, {summary.attrs['extent']}.",
        "A case is one population and sex at one origin. The CRPS ratio is a geometric mean over the cases "
        "that a model shares with the baseline, and the log gain is the mean gain in log score for a cell. "
        "Cover is that of the 95% intervals.",
    ]
    if confidence_set["p_value"].count() > 1:
        sentences.append(
            "The p-values are approximate, and are not adjusted for the number of models. They come from a "
            "two-sided test of the Diebold-Mariano kind, whose variance allows for errors that last within a "
            "population or are shared in a period. The set is an approximate "
            f"{confidence_set.attrs['level']:.0%} model confidence set, built from those tests by Tukey's "
            "range rather than by a bootstrap. A model in it was not shown to be worse than another, which "
            "does not show that it is as good."
        )
    sentences += caveats(summary, confidence_set)
    if unconverged := summary["unconverged"].sum():
        sentences.append(f"The scores include fits that did not converge: {unconverged} in all.")
    if failed := summary["failed"].sum():
        sentences.append(f"Forecasts that failed are left out: {failed} in all.")
    return " ".join(sentences)


def caveats(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> list[str]:
    """How far the p-values of both tables reach."""
    return list(dict.fromkeys(summary.attrs["notes"] + confidence_set.attrs["notes"]))


def _one_line(text: object) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", unicodedata.normalize("NFC", str(text)))


def _in_markdown(text: object) -> str:
    # Not every dialect lets a backslash escape these, but all know their entities.
    safe = re.sub(r"[&<>$~^@]", lambda found: f"&#{ord(found[0])};", _one_line(text))
    return re.sub(r"[\\`*_{}\[\]|]", r"\\\g<0>", safe)


def _in_latex(text: object) -> str:
    """A long word may break after punctuation, and failing that after every ten letters."""
    breakable = re.sub(
        r"[:=,_+/](?=[^\s\d]{3})|\w{10}(?=\w{10})", "\\g<0>\N{ZERO WIDTH SPACE}", _one_line(text)
    )
    return "".join(map(_character, breakable))


def _character(character: str) -> str:
    """One that LaTeX has no font for is given by its code, so that the table always compiles."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    parts = unicodedata.normalize("NFD", character)
    accent = parts[0].isascii() and parts[0].isalpha() and _ACCENTS.get(parts[1:])
    return f"\\{accent}{{{parts[0]}}}" if accent else f"[U+{ord(character):04X}]\\allowbreak{{}}"
