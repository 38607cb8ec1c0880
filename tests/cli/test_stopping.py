"""A command that is stopped leaves no process behind. Unless it is killed, it leaves no file either."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.processes import eventually, have_ended

# The command, with one function replaced by one that makes a temporary file, starts a process and waits.
STALLING = """
import importlib, pathlib, signal, subprocess, sys, tempfile, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has background jobs ignore it
from stackmort.cli.main import run

flag, (module, name) = sys.argv.pop(1), sys.argv.pop(1).split(":")

def stall(*_, **__):
    with tempfile.TemporaryDirectory():
        subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(100)"], start_new_session=True)
        pathlib.Path(flag).touch()
        time.sleep(100)

setattr(importlib.import_module(module), name, stall)
run()
"""
DATA = ["--example", "denmark", "--sex", "male", "--ages", "80-85", "--models", "randomwalk", "--draws", "20"]
STAGES = {
    "in workers": [
        "stackmort.evaluation.study:do_task",
        "backtest",
        "--origins",
        "2004,2005",
        "--workers",
        "2",
    ],
    "in a thread": ["stackmort.averaging.members:fit_quietly", "forecast", "--validation-years", "5"],
    "writing": ["stackmort.reporting.report:write_table", "forecast"],
}


@pytest.mark.parametrize(
    ("stage", "number"),
    [
        ("in workers", signal.SIGINT),
        ("in workers", signal.SIGTERM),
        ("in workers", signal.SIGKILL),
        ("in a thread", signal.SIGINT),
        ("writing", signal.SIGTERM),
    ],
)
def test_a_stopped_command_leaves_nothing_behind(stage, number, tmp_path):
    out, temporary, flag, log = (tmp_path / name for name in ("out", "temporary", "flag", "log"))
    out.mkdir()
    temporary.mkdir()
    (out / "report.html").write_text("earlier")
    with log.open("w") as errors:
        process = psutil.Popen(
            [sys.executable, "-c", STALLING, flag, *STAGES[stage], *DATA, "--out", out],
            stderr=errors,
            env=os.environ | {"TMPDIR": str(temporary), "STACKMORT_CORES": "2"},
            start_new_session=True,
        )
    family = [process]
    try:
        assert eventually(lambda: flag.exists() or process.poll() is not None, 120)
        assert flag.exists(), log.read_text()
        family += process.children(recursive=True)
        # A terminal sends Ctrl-C to all of a command's processes, and `kill` signals only the first.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        code = process.wait(60)
        assert have_ended(family)
    finally:
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    assert not any(word in log.read_text() for word in ("Traceback", "leaked"))
    assert not [*temporary.iterdir(), *Path("/dev/shm").glob(f"sem.loky-{process.pid}-*")]
    assert (out / "report.html").read_text() == "earlier"
    if number != signal.SIGKILL:
        assert (code, log.read_text().splitlines()[-1][:11]) == (128 + number, "Interrupted")
        assert [path.name for path in out.iterdir()] == ["report.html"]


def test_a_signal_whose_exception_is_lost_still_ends_the_command(tmp_path):
    script = f"""
import pathlib, signal, time
from stackmort.cli import program
from stackmort.runtime.files import removing
program._GRACE = 0.1
program.StopSignals()
with removing(pathlib.Path({str(tmp_path / "half")!r})) as path:
    path.touch()
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt:
        time.sleep(100)
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 128 + signal.SIGTERM
    assert not any(tmp_path.iterdir())
