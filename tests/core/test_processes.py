import os
import signal
import sys
from dataclasses import dataclass
from functools import partial

import pytest
import xarray as xr

import stackmort as sm
from stackmort.core import processes
from stackmort.core.parallel import limit_cores
from stackmort.core.processes import offload, second_process
from tests.synthetic import population


@pytest.fixture
def second():
    sys.modules.pop("colorsys", None)
    with limit_cores(2), second_process("json", meanwhile=["colorsys"]):
        second = processes._second.get()
        assert second.idle.acquire(timeout=120)
        second.idle.release()
        yield second


def fatal_outside(process):
    if os.getpid() != process:
        os.kill(os.getpid(), signal.SIGTERM)
    return os.getpid()


@dataclass(frozen=True)
class Placed(sm.RandomWalk):
    def estimate(self, data, seed):
        fit = super().estimate(data, seed)
        fit.posterior.attrs["process"] = os.getpid()
        return fit


def test_work_goes_to_the_second_process_while_this_one_imports(second):
    assert "colorsys" not in sys.modules
    offload(partial(print, "noise", flush=True))
    assert offload(os.getpid) != os.getpid()
    assert "colorsys" in sys.modules


def test_the_work_of_a_second_process_that_was_killed_is_done_here(second):
    assert offload(partial(fatal_outside, os.getpid())) == offload(os.getpid) == os.getpid()


def test_the_second_process_ends_when_the_first_is_gone(second):
    second._calls.close()
    assert second._process.wait(timeout=60) != 0


def test_an_ensemble_is_the_same_wherever_its_members_were_fitted(second):
    ensemble = sm.Ensemble([Placed()], weighting="equal", validation=None)
    there = ensemble.fit(population(), seed=1)
    with limit_cores(1), second_process("json"):
        here = ensemble.fit(population(), seed=1)
    places = [fit.members["Placed"].posterior.attrs["process"] for fit in (there, here)]
    assert places[0] != places[1] == os.getpid()
    xr.testing.assert_identical(there.forecast(3, draws=50).rates, here.forecast(3, draws=50).rates)


def test_where_no_process_can_be_started_the_work_is_done_here(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    with limit_cores(2), second_process("json"):
        assert offload(os.getpid) == os.getpid()
