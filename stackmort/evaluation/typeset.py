"""A backtest's summary as a table for a paper, in which the models' names stay text."""

import re
from collections.abc import Callable

import pandas as pd

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, LaTeX would take these for options of the line break before them.
    "[": "{[}",
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
}


def latex(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    """A ``table`` with a caption, ruled by the booktabs package."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    heading, *rows = (" & ".join(row) + r" \\" for row in _cells(summary, confidence_set, escaped))
    return "\n".join(
        [
            *(r"\begin{table}", r"\centering", r"\small"),
            rf"\caption{{{escaped(_caption(summary, confidence_set))}}}",
            rf"\begin{{tabular}}{{l{'r' * heading.count(' & ')}}}",
            *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def markdown(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    """A pipe table, and its caption as a paragraph."""

    def escaped(text: str) -> str:
        # Not every dialect lets a backslash escape these, but all know their entities.
        text = re.sub(r"[&<>$~^@]", lambda found: f"&#{ord(found[0])};", text)
        return re.sub(r"[\\`*_{}\[\]|]", r"\\\g<0>", text)

    heading, *rows = _cells(summary, confidence_set, escaped)
    lines = [f"| {' | '.join(row)} |" for row in (heading, [":--", *["--:"] * (len(heading) - 1)], *rows)]
    return "\n".join([*lines, "", escaped(_caption(summary, confidence_set)), ""])


def p_value(value: float) -> str:
    """Three decimals, which are never rounded to a zero."""
    return "<0.001" if value < 0.001 else _number(value, ".3f")


def _number(value: float, style: str) -> str:
    return "\N{EN DASH}" if pd.isna(value) else format(value, style).replace("-", "\N{MINUS SIGN}")


def _cells(
    summary: pd.DataFrame, confidence_set: pd.DataFrame, escaped: Callable[[str], str]
) -> list[list[str]]:
    """The headings, and then a row for each model."""
    columns = {
        "Model": summary.index,
        "Cases": summary["cases"],
        "Won": summary["wins"].astype(str).mask(summary.index == summary.attrs["baseline"], "\N{EN DASH}"),
        "CRPS ratio": summary["crps_ratio"].map(lambda ratio: _number(ratio, ".3f")),
        "p-value": summary["p_value"].map(p_value),
        "In set": confidence_set["included"].map({True: "yes", False: "no"}),
        "Log gain": summary["log_score_gain"].map(lambda gain: _number(gain, "z.2f")),
        "Cover": summary["cover95"].map(lambda share: _number(share, ".1%")),
    }
    rows = [columns, *zip(*columns.values(), strict=True)]
    return [[escaped(_one_line(cell)) for cell in row] for row in rows]


def _caption(summary: pd.DataFrame, confidence_set: pd.DataFrame) -> str:
    sentences = [
        f"Forecasts against {summary.attrs['baseline']}. A case is one population and sex at one origin.",
        "The CRPS ratio is a geometric mean over cases, and the p-value is that of a two-sided "
        "Diebold-Mariano test that it is 1.",
        f"The set is the {confidence_set.attrs['level']:.0%} model confidence set.",
        "Log gain is the gain in log score for each cell, and cover is that of the 95% intervals.",
        *dict.fromkeys(summary.attrs["notes"] + confidence_set.attrs["notes"]),
    ]
    if unconverged := summary["unconverged"].sum():
        sentences.append(f"The scores include fits that did not converge: {unconverged} in all.")
    return _one_line(" ".join(sentences))


def _one_line(text: object) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(text)).split())
