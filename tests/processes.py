"""Watching the processes that a test started."""

import time

import psutil


def eventually(condition, seconds=60):
    """Whether the condition comes true. The limit is long, because a test machine may be crowded."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return bool(condition())


def have_ended(processes):
    return eventually(lambda: not any(map(is_running, processes)), seconds=20)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
