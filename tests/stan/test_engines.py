"""Both engines keep the promises of `Run`, and agree with each other.

The cases marked ``cmdstan`` skip without one, except in `.ci/run`. With one, the first run compiles two
programs into the user's cache.
"""

import _thread
import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

import stackmort as sm
from stackmort.core.convergence import effective_size
from stackmort.runtime.parallel import limit_cores
from stackmort.stan.bound import Run
from stackmort.stan.cmdstan import CmdStan, find_installation
from stackmort.stan.embedded import Embedded
from tests.synthetic import population

WARMUPS = [22, 60]
DATA = population(ages=range(60, 68), years=range(1995, 2007))

# Like the mortality program, it has data of size zero.
CODE = """
data {
  vector[6] sd;
  matrix[0, 3] no_rows;
  matrix[3, 0] no_columns;
}
parameters {
  matrix[2, 3] x;
}
model {
  target += -0.5 * dot_self(to_vector(x) ./ sd);
}
generated quantities {
  matrix[2, 3] same = x;
  real noise = std_normal_rng();
}
"""
SD = np.geomspace(0.1, 10, 6).reshape(3, 2).T
GIVEN = {"sd": SD.T.ravel(), "no_rows": np.zeros((0, 3)), "no_columns": np.zeros((3, 0))}
STARTS = np.random.default_rng(0).standard_normal((3, 2, 3)) * SD
RUN = Run(chains=3, metric=GIVEN["sd"] ** 2, step_size=0.5, draws=200, may_decompose=False)


@pytest.fixture(params=[Embedded, pytest.param(CmdStan, marks=pytest.mark.cmdstan)])
def gaussian(request):
    if request.param is CmdStan:
        request.getfixturevalue("cmdstan")
    return request.param(CODE, GIVEN)


@pytest.fixture
def sample(gaussian):
    """Samples the Gaussian with each engine, with changes to `RUN`."""

    def run(starts=STARTS, **changes):
        starts = [{"x": start} for start in starts]
        return gaussian.sample(replace(RUN, starts=starts, chains=len(starts), **changes))[0]

    return run


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user who has no CmdStan and nothing in their cache."""
    monkeypatch.delenv("CMDSTAN", raising=False)
    for name in ("HOME", "USERPROFILE", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path


def install_stub(home, version):
    folder = home / ".cmdstan" / f"cmdstan-{version}"
    folder.mkdir(parents=True)
    (folder / "makefile").write_text(f"CMDSTAN_VERSION := {version}\n")
    return folder


def mean_and_error(draws):
    """The mean of each quantity in (chain, draw, quantity), and its Monte Carlo standard error."""
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(
        effective_size(np.moveaxis(draws, -1, 0))
    )


@pytest.mark.parametrize("warmup", [0, *WARMUPS])
def test_the_right_metric_gives_the_gaussian_in_few_steps(sample, warmup):
    chains = sample(warmup=warmup, draws=500)
    assert chains["x"].shape == (3, 500, 2, 3)
    assert chains["n_leapfrog__"].mean() < 9
    assert not chains["divergent__"].any()
    white = (chains["x"] / SD).reshape(3, 500, 6)
    mean, error = mean_and_error(np.concatenate([white, white**2 - 1], axis=-1))
    assert (np.abs(mean) < 4 * error).all()


@pytest.mark.parametrize("warmup", [0, *WARMUPS])
def test_a_wrong_metric_needs_many_steps_and_warm_up_does_not_repair_it(sample, warmup):
    chains = sample(warmup=warmup, metric=np.ones(6), step_size=0.02)
    assert chains["n_leapfrog__"].mean() > 40


@pytest.mark.parametrize("warmup", WARMUPS)
@pytest.mark.parametrize("stretch", [0.05, 1, 20])
def test_warm_up_finds_the_step_size_that_suits_the_metric(sample, warmup, stretch):
    # Leapfrog steps on a standard Gaussian are unstable from 2, and are mostly accepted a little below 1.
    chains = sample(warmup=warmup, metric=stretch**2 * RUN.metric, step_size=0.3, draws=10)
    assert 0.5 < chains["stepsize__"].mean() * stretch < 1.3


@pytest.mark.parametrize("warmup", WARMUPS)
def test_a_higher_target_acceptance_gives_smaller_steps(sample, warmup):
    bold, careful = (sample(warmup=warmup, acceptance=rate, draws=10) for rate in (0.8, 0.99))
    assert careful["stepsize__"].mean() < 0.7 * bold["stepsize__"].mean()


def test_a_run_with_no_warm_up_keeps_its_step_size(sample):
    chains = sample(step_size=0.0312345678)
    assert chains["stepsize__"].mean() == pytest.approx(0.0312345678, rel=1e-12)
    # A trajectory on a standard Gaussian turns back after a time of about pi.
    assert np.pi / 2 < chains["n_leapfrog__"].mean() * chains["stepsize__"].mean() < 2 * np.pi


def test_trajectories_stop_at_the_maximum_depth(sample):
    assert sample(step_size=0.01, max_depth=3)["n_leapfrog__"].max() == 2**3 - 1


def test_each_divergence_is_reported_at_its_own_chain_and_draw(sample):
    # The energy error grows with the distance from the mode, so only the far chain diverges.
    chains = sample(starts=STARTS * [[[1]], [[1e4]], [[1]]], step_size=2.05, max_depth=1, draws=20)
    assert chains["divergent__"].shape == chains["n_leapfrog__"].shape == (3, 20)
    assert chains["divergent__"][1].all()
    assert not chains["divergent__"][[0, 2]].any()


@pytest.mark.parametrize("count", [1, 3])
def test_each_chain_begins_at_its_own_start(sample, count):
    starts = STARTS[:count]
    chains = sample(starts=starts, step_size=1e-12, max_depth=1, draws=4)
    np.testing.assert_allclose(chains["x"], np.repeat(starts[:, None], 4, axis=1), rtol=0, atol=1e-9)


def test_warm_up_begins_at_the_starts_too(sample):
    # One leapfrog step cannot cross from so far out to the mode, where a default start would be.
    starts = np.array([1e6 * SD, -1e6 * SD])
    chains = sample(starts=starts, warmup=1, max_depth=1, draws=1)
    assert (np.abs(chains["x"][:, 0, -1, -1] / 10) > 100).all()


@pytest.mark.parametrize("warmup", [0, WARMUPS[0]])
def test_draws_depend_on_the_seed_and_the_chain_but_not_on_threads(sample, warmup):
    options = {"warmup": warmup, "starts": np.ones((3, 2, 3)), "draws": 20}
    with limit_cores(1):
        alone = sample(**options)
    with limit_cores(3):
        together = sample(**options)
    np.testing.assert_array_equal(alone["x"], together["x"])
    assert alone["stepsize__"].mean() == together["stepsize__"].mean()
    assert not np.allclose(alone["x"][0], alone["x"][1])
    assert not np.allclose(alone["x"], sample(seed=2, **options)["x"])


def test_a_long_warm_up_learns_the_metric(gaussian):
    _, metric = gaussian.sample(Run(chains=2, draws=10, warmup=500))
    assert metric == pytest.approx(RUN.metric, rel=0.5)


def test_the_generated_quantities_are_the_programs(gaussian):
    first, again, other = (gaussian.generate({"x": STARTS}, seed) for seed in (1, 1, 2))
    np.testing.assert_allclose(first["same"], STARTS)
    assert first["noise"].tolist() == again["noise"].tolist()
    assert len({*first["noise"], *other["noise"]}) == 6


@pytest.mark.filterwarnings("error::stackmort.errors.ConvergenceWarning")
@pytest.mark.cmdstan
def test_the_engines_give_the_same_posterior(cmdstan):
    # With one seed they would share their random numbers, and the errors would not be independent.
    posteriors = [
        sm.LC(engine=name).fit(DATA, seed=seed).posterior for seed, name in enumerate(["embedded", "cmdstan"])
    ]
    assert set(posteriors[0]) == set(posteriors[1])
    for name in posteriors[0]:
        summaries = []
        for posterior in posteriors:
            draws = posterior[name].values.reshape(*posterior[name].shape[:2], -1)
            spread = np.abs(draws - draws.mean(axis=(0, 1)))
            summaries.append(mean_and_error(np.concatenate([draws, spread], axis=-1)))
        (first, first_error), (second, second_error) = summaries
        assert (np.abs(first - second) < 4.5 * np.hypot(first_error, second_error)).all(), name


def test_without_cmdstan_a_fit_says_how_to_install_it(home):
    with pytest.raises(
        sm.InputError, match=r"2\.37 or later, and none was found.*cmdstanpy\.install_cmdstan"
    ):
        sm.LC(engine="cmdstan").fit(DATA)


def test_a_cmdstan_variable_that_points_to_nothing_is_quoted(home, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(home / "misspelt"))
    with pytest.raises(sm.InputError, match=r"there is none in .*misspelt"):
        sm.LC(engine="cmdstan").fit(DATA)


@pytest.mark.parametrize("version", ["2.9", "2.36"])
def test_an_old_cmdstan_is_refused_with_its_version(home, version):
    install_stub(home, f"{version}.0")
    with pytest.raises(sm.InputError, match=rf"2\.37 or later, and the one in .* is {version}\. Install"):
        sm.LC(engine="cmdstan").fit(DATA)


@pytest.mark.parametrize("version", ["2.37.0", "2.38.0-rc1", "3.0.0"])
def test_a_recent_cmdstan_is_found_without_changing_the_environment(home, version):
    folder = install_stub(home, version)
    assert find_installation() == folder
    assert "CMDSTAN" not in os.environ


def test_a_failed_compile_gives_the_cause_and_leaves_nothing_behind(home, monkeypatch, capfd):
    install_stub(home, "2.37.0")
    monkeypatch.setenv("MAKE", str(home / "missing-make"))
    moves = []
    monkeypatch.setattr(os, "chdir", moves.append)
    with pytest.raises(sm.InputError, match=r"(?s)could not compile.*missing-make.*C\+\+ compiler"):
        CmdStan(CODE, GIVEN)
    assert [file.name for file in home.rglob("*") if file.is_file()] == ["makefile"]
    assert not moves
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_ends_the_wait_for_the_compiler(home, monkeypatch):
    install_stub(home, "2.37.0")
    script = f"import pathlib, time; time.sleep(10); pathlib.Path({str(home / 'finished')!r}).touch()"
    monkeypatch.setattr("stackmort.stan.cmdstan._COMPILE", script)
    find_installation()
    # As on Windows, this wakes no thread that is waiting.
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        CmdStan(CODE, GIVEN)
    assert not (home / "finished").exists()


@pytest.mark.cmdstan
def test_a_program_that_stan_rejects_gives_the_compilers_reason(cmdstan):
    with pytest.raises(sm.InputError, match=r"(?s)line 1.*undeclared.* not in scope"):
        sm.StanProgram("model { target += undeclared; }", engine="cmdstan").fit(DATA)


def test_a_chain_that_cannot_start_gives_stans_reason(sample):
    with pytest.raises(RuntimeError, match="initial"):
        sample(starts=STARTS * [[[1]], [[1e200]], [[1]]])


@pytest.mark.cmdstan
def test_a_cmdstan_fit_prints_nothing_and_changes_no_global_state(cmdstan, pytestconfig):
    script = """
import os
import stackmort as sm
from tests.synthetic import population

def state():
    return dict(os.environ), os.getcwd()

data = population()
sm.LC().fit(data, seed=1)
before = state()
sm.LC(engine="cmdstan").fit(data, seed=1)
assert state() == before
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
