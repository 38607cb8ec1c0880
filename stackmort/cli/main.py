"""The ``stackmort`` command: its subcommands, and what the user sees when one stops early."""

import argparse
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import NoReturn

from stackmort.cli import backtest, download, forecast, improvements, inspect, program, project, report, value
from stackmort.errors import InputError, StackmortError, StackmortWarning
from stackmort.runtime.files import is_full, reason
from stackmort.runtime.staging import reserved
from stackmort.version import __version__

INTERRUPTED = 130
_COMMANDS = {
    "forecast": (forecast, "fit models, weight them and write a forecast"),
    "inspect": (inspect, "show what is read from the files, and every assumption made"),
    "backtest": (backtest, "compare models and weighting rules on years they have not seen"),
    "report": (report, "write the HTML report of a saved fit"),
    "value": (value, "value a book of pensions on a saved fit or a prescribed basis"),
    "project": (project, "move a base table by a saved fit's improvements or by a scale"),
    "improvements": (improvements, "write a saved fit's improvement scale for a pricing system"),
    "download": (download, "fetch a country from the Human Mortality Database with your account"),
}
#: The commands whose --out is a folder of files that belong together.
_FILLING_A_FOLDER = ("forecast", "backtest", "value")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stackmort",
        description="Mortality forecasts from a weighted mixture of models.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"stackmort {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, fills_folder=name in _FILLING_A_FOLDER)
    return parser


def main(argv: Sequence[str] | None = None, *, is_program: bool = False) -> int:
    """Run a command and return its exit code: 2 for bad input, 1 for a failed fit, 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        # Windows redirects output in a code page such as cp1252, which lacks the letters of many names.
        if isinstance(stream, io.TextIOWrapper) and not (
            stream.encoding.lower() == "utf-8" and stream.errors == "surrogateescape"
        ):
            stream.reconfigure(errors="backslashreplace")
    try:
        typed = list(sys.argv[1:] if argv is None else argv)
        args = build_parser().parse_args(_with_negatives_attached(typed))
        args.command_line = shlex.join(["stackmort", *typed])
        warn = cache(lambda message: print(f"Warning: {message}", file=sys.stderr))  # each once
        with (
            warnings.catch_warnings(),
            reserved(args.out) if args.fills_folder and args.out else nullcontext(),
        ):
            warnings.simplefilter("always", StackmortWarning)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            args.run(args)
        sys.stdout.flush()
    except StackmortError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted. No file is left half written.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        _drop_output()  # The reader, such as `head`, has seen enough.
    except OSError as error:
        if not is_full(error):
            raise
        print(f"Error: A disk is full ({reason(error)}). Free some space.", file=sys.stderr)
        if is_program:
            _drop_output()
        return 2
    return 0


def _with_negatives_attached(words: list[str]) -> list[str]:
    """Before Python 3.14, argparse takes a rate such as -0.5% for a flag, unless it follows ``=``."""
    return re.sub(r"(\0--[\w-]+)\0(?=-\.?\d)", r"\1=", "\0".join(["", *words])).split("\0")[1:]


def _drop_output() -> None:
    """Keep Python from complaining when it flushes stdout at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def run() -> NoReturn:
    """The console script."""
    program.tune()
    signals, code = program.StopSignals(), 1
    try:
        code = main(is_program=True)
        signals.is_over = True
    except BaseException:
        # Code that is interrupted may raise something else, as an extension does while it is imported.
        if not signals.exit_code:
            raise
    if signals.exit_code or code == INTERRUPTED:
        program.end(signals.exit_code or code)
    sys.exit(code)
