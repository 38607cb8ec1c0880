"""Notices on stderr, and tables on stdout."""

import sys

import pandas as pd


def notice(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, table: pd.DataFrame, formats: dict[str, str]) -> None:
    """Print the columns named in `formats`, each in its format, with a dash for a missing value."""
    shown = pd.DataFrame(
        {
            column: ["-" if pd.isna(value) else format(value, style) for value in table[column]]
            for column, style in formats.items()
            if column in table
        },
        index=table.index,
    )
    print(
        f"{title}\n{shown.to_string(index_names=False, col_space={name: len(name) + 2 for name in shown})}\n"
    )
