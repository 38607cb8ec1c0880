"""Notices and progress on stderr, and tables on stdout."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

from stackmort.core import progress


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


class _Bars:
    """A bar for each counted task and a spinner for each fit under way."""

    def __init__(self, display: Progress) -> None:
        self.display = display

    def start(self, description: str, total: int | None) -> int:
        return self.display.add_task(description if total else f"  {description}", total=total)

    def advance(self, task: int) -> None:
        self.display.advance(TaskID(task))

    def finish(self, task: int) -> None:
        self.display.remove_task(TaskID(task))


class _Lines:
    """For a log file: a line at each tenth of a counted task."""

    def __init__(self) -> None:
        self._tasks: list[tuple[str, int, Iterator[int]]] = []

    def start(self, description: str, total: int | None) -> int:
        if not total:
            return -1
        self._tasks.append((description, total, iter(range(1, total + 1))))
        return len(self._tasks) - 1

    def advance(self, task: int) -> None:
        description, total, counter = self._tasks[task]
        done = next(counter)
        if 10 * done // total > 10 * (done - 1) // total:
            notice(f"{description}: {done}/{total}")

    def finish(self, task: int) -> None:
        pass


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress of the work inside the block."""
    console = Console(stderr=True)
    if not console.is_terminal:
        with progress.listening(_Lines()):
            yield
        return
    columns = (
        SpinnerColumn("line" if console.options.ascii_only else "dots"),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with display, progress.listening(_Bars(display)):
        yield
