import io
import time

import pytest

from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores
from tests.processes import eventually


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv("STACKMORT_PROGRESS", raising=False)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_REFRESH_SECONDS", 0.01)


def test_a_terminal_gets_one_bar_that_inner_work_moves(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with progress.task("Fitting", 2) as advance:
        advance()
        with progress.task("A member", 2) as advance_inner:
            advance_inner()
            assert eventually(lambda: "Fitting  75%" in screen.getvalue())
    assert "A member" not in screen.getvalue()


@pytest.mark.parametrize(
    ("screen", "setting", "delay"), [(io.StringIO, "", 0), (Terminal, "0", 0), (Terminal, "", 60)]
)
def test_nothing_is_drawn_in_a_pipe_or_when_turned_off_or_for_quick_work(screen, setting, delay, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := screen())
    monkeypatch.setenv("STACKMORT_PROGRESS", setting)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
    map_cores(time.sleep, [0.2])
    assert stream.getvalue() == ""
