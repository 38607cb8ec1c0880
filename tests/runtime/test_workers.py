import os
import signal
import time
from dataclasses import dataclass
from functools import partial

import pytest
import xarray as xr

import stackmort as sm
from stackmort.reporting.page import house_style, panel, picture
from stackmort.runtime.parallel import limit_cores
from stackmort.runtime.workers import assistant, begin, offload
from tests.synthetic import population


@dataclass(frozen=True)
class Placed(sm.RandomWalk):
    def estimate(self, data, seed):
        fit = super().estimate(data, seed)
        fit.posterior.attrs["process"] = os.getpid()
        return fit


def fit_and_picture():
    fit = sm.Ensemble([Placed()], weighting="equal", validation=None).fit(population(), seed=1)
    with house_style():
        return fit, str(picture(sm.plots.fan(fit.forecast(3, draws=50), ax=panel())))


def test_a_fit_and_a_picture_are_the_same_wherever_they_were_made(monkeypatch):
    with limit_cores(1), assistant():
        here, drawn_here = fit_and_picture()
    monkeypatch.delattr("stackmort.reporting.page._fill")  # so that only a worker can draw
    with limit_cores(2), assistant():
        there, drawn_there = fit_and_picture()
    places = [fit.members["Placed"].posterior.attrs["process"] for fit in (there, here)]
    assert places[0] != places[1] == os.getpid()
    xr.testing.assert_identical(there.forecast(3, draws=50).rates, here.forecast(3, draws=50).rates)
    assert drawn_there == drawn_here


def test_the_caller_does_its_chores_while_it_waits_and_any_work_that_a_worker_cannot_take():
    chores, parent = [], os.getpid()

    def fatal_in_a_worker():
        return os.getpid() if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

    with limit_cores(2), assistant(meanwhile=partial(chores.append, "done")):
        assert offload(os.getpid) != parent
        assert chores == ["done"]
        assert offload(fatal_in_a_worker) == offload(os.getpid) == parent
    with limit_cores(2), assistant():
        begin(partial(time.sleep, 60))
        assert offload(os.getpid) == parent


@pytest.mark.parametrize("lacking", ["loky.ProcessPoolExecutor", "loky.backend.fork_exec.fork_exec"])
def test_where_no_process_can_be_started_the_work_is_done_here(monkeypatch, lacking):
    def refuse(*_, **__):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(lacking, refuse)
    with limit_cores(2), assistant():
        assert offload(os.getpid) == os.getpid()
