import os

import pytest

import stackmort as sm
from tests.synthetic import population


@pytest.fixture
def cmdstan():
    """Skips a test on a machine without CmdStan."""
    try:
        sm.LC(engine="cmdstan").check(population())
    except sm.InputError:
        # Whoever names an installation means it to be tested.
        if os.environ.get("CMDSTAN") or os.environ.get("STACKMORT_NO_SKIPS"):
            raise
        pytest.skip("no CmdStan 2.37 or later was found; set CMDSTAN to one")
