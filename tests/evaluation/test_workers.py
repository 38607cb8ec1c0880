import subprocess
import sys
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
from packaging.requirements import Requirement

from stackmort.evaluation import workers
from tests.processes import have_ended


class Threads(ThreadPoolExecutor):
    def capacity(self):
        return 2

    def close(self):
        self.shutdown()


def test_no_wait_for_a_task_is_endless(monkeypatch):
    """On Windows, Ctrl-C is noticed only once a wait has ended."""
    pool, timeouts, wait = Threads(1), [], threading.Condition.wait
    pool.submit(int).result()  # starting a thread waits too, briefly

    def recording(self, timeout=None):
        if threading.current_thread() is threading.main_thread():
            timeouts.append(timeout)
        return wait(self, timeout)

    monkeypatch.setattr(threading.Condition, "wait", recording)
    monkeypatch.setattr(workers, "WorkerPool", lambda _: pool)
    slow = partial(time.sleep, 0.15)
    assert list(workers.run_all(pool, [("task", slow)])) == [("task", None)]
    assert workers._Processes(2).recover(slow, RuntimeError()) is None
    assert timeouts
    assert all(timeout is not None and timeout < 1 for timeout in timeouts)


def test_a_plain_install_has_the_library_that_stops_workers():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    assert "psutil" in {Requirement(line).name for line in project["project"]["dependencies"]}


def test_what_a_worker_started_ends_with_the_study_on_a_machine_without_pgrep(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with workers.open_workers(2, None) as pool:
        command = [sys.executable, "-c", "import time; time.sleep(60)"]
        sampler = psutil.Process(pool.submit(lambda: subprocess.Popen(command).pid).result())
    assert have_ended([sampler])
