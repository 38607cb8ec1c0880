import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# A process that a shell started in the background ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    config.addinivalue_line("markers", "cmdstan: needs an installed CmdStan and its compiler")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and peers' results beside the checkout. `.ci/run` must have it."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("STACKMORT_NO_SKIPS") else pytest.skip)(
            "the real data are not at ../shared"
        )
    return SHARED
