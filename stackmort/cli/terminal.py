"""Notices on stderr, and tables on stdout."""

import sys
from collections.abc import Collection

import pandas as pd

from stackmort.data.mortality_data import MortalityData


def notice(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def notice_notes(populations: Collection[MortalityData], prefix: str = "") -> None:
    """Print each note on the data once. One that is true of a single population among several names it."""
    for note in dict.fromkeys(note for data in populations for note in data.notes):
        first, *others = (data for data in populations if note in data.notes)
        label = "" if others or len(populations) == 1 else " ".join(filter(None, [first.name, first.sex]))
        notice(f"{prefix}{note} ({label})" if label else prefix + note)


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
