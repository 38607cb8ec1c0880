"""Both engines keep the promises of `Run`, and agree with each other.

The cases marked ``cmdstan`` skip without one, except in `.ci/run`. With one, the first run compiles eight
programs into the user's cache, which takes some minutes.
"""

import _thread
import logging
import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ortho_group

from stackmort.core.convergence import effective_size
from stackmort.errors import FitError, InputError
from stackmort.models.classical.cmdstan import contained, executable, find_installation, last_words
from stackmort.models.classical.engines import ENGINES, Run
from stackmort.models.classical.families import APC, CBD, LC, M6, M7, RH, Plat
from stackmort.models.classical.program import Program
from stackmort.models.classical.sampling import Goal
from tests.synthetic import population

WARMUPS = sorted({attempt[0] for goal in (Goal(), Goal(20)) for attempt in goal.attempts})
DATA = population(ages=range(60, 68), years=range(1995, 2007))

# Like the mortality programs, it has scalars, vectors of sizes zero and one, and data of size zero.
CODE = """
data {
  int n;
  matrix[n, n] whitening;
  matrix[0, 3] no_rows;
  matrix[3, 0] no_columns;
}
parameters {
  real first;
  vector[0] absent;
  vector[n - 2] middle;
  vector[1] last;
}
model {
  target += -0.5 * dot_self(whitening * append_row(first, append_row(middle, last)));
}
"""
SIZE = 5
# Correlated, and 100 times as long as it is wide.
ROOT = ortho_group.rvs(SIZE, random_state=1) * np.geomspace(0.1, 10, SIZE)
WHITENING, COVARIANCE = np.linalg.inv(ROOT), ROOT @ ROOT.T
RUN = Run(
    starts=np.random.default_rng(0).standard_normal((3, SIZE)) @ ROOT.T,
    inverse_metric=COVARIANCE,
    step_size=0.5,
    warmup=0,
    draws=200,
    target_acceptance=0.8,
    max_depth=10,
    seed=1,
)


@pytest.fixture(scope="module")
def gaussian():
    empty = {"no_rows": np.zeros((0, 3)), "no_columns": np.zeros((3, 0))}
    return Program(CODE, {"n": SIZE, "whitening": WHITENING} | empty)


@pytest.fixture
def cmdstan():
    try:
        ENGINES["cmdstan"].check()
    except InputError:
        # Whoever names an installation means it to be tested.
        if os.environ.get("CMDSTAN") or os.environ.get("STACKMORT_NO_SKIPS"):
            raise
        pytest.skip("no CmdStan 2.37 or later was found; set CMDSTAN to one")
    return ENGINES["cmdstan"]


@pytest.fixture(params=["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
def sample(request, gaussian):
    """Samples the Gaussian with each engine, with changes to `RUN`."""
    engine = request.getfixturevalue("cmdstan") if request.param == "cmdstan" else ENGINES[request.param]
    return lambda threads=1, **changes: engine.sample(gaussian, replace(RUN, **changes), threads)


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
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(effective_size(draws))


@pytest.mark.parametrize("warmup", [0, *WARMUPS])
def test_the_right_metric_gives_the_gaussian_in_few_steps(sample, warmup):
    chains = sample(warmup=warmup, draws=500)
    assert chains.points.shape == (3, 500, SIZE)
    assert chains.leapfrog_steps.mean() < 9
    assert not chains.divergent.any()
    white = chains.points @ WHITENING.T
    mean, error = mean_and_error(np.concatenate([white, white**2 - 1], axis=-1))
    assert (np.abs(mean) < 4 * error).all()


@pytest.mark.parametrize("warmup", [0, *WARMUPS])
def test_a_wrong_metric_needs_many_steps_and_warm_up_does_not_repair_it(sample, warmup):
    chains = sample(warmup=warmup, inverse_metric=np.diag(np.diag(COVARIANCE)), step_size=0.02)
    assert chains.leapfrog_steps.mean() > 40


@pytest.mark.parametrize("warmup", WARMUPS)
@pytest.mark.parametrize("stretch", [0.05, 1, 20])
def test_warm_up_finds_the_step_size_that_suits_the_metric(sample, warmup, stretch):
    # Leapfrog steps on a standard Gaussian are unstable from 2, and are mostly accepted a little below 1.
    chains = sample(warmup=warmup, inverse_metric=stretch**2 * COVARIANCE, step_size=0.3, draws=10)
    assert 0.5 < chains.step_size * stretch < 1.3


@pytest.mark.parametrize("warmup", WARMUPS)
def test_a_higher_target_acceptance_gives_smaller_steps(sample, warmup):
    bold, careful = (sample(warmup=warmup, target_acceptance=rate, draws=10) for rate in (0.8, 0.99))
    assert careful.step_size < 0.7 * bold.step_size


def test_a_run_with_no_warm_up_keeps_its_step_size(sample):
    chains = sample(step_size=0.0312345678)
    assert chains.step_size == pytest.approx(0.0312345678, rel=1e-12)
    # A trajectory on a standard Gaussian turns back after a time of about pi.
    assert np.pi / 2 < chains.leapfrog_steps.mean() * chains.step_size < 2 * np.pi


def test_trajectories_stop_at_the_maximum_depth(sample):
    assert sample(step_size=0.01, max_depth=3).leapfrog_steps.max() == 2**3 - 1


def test_each_divergence_is_reported_at_its_own_chain_and_draw(sample):
    # The energy error grows with the distance from the mode, so only the far chain diverges.
    chains = sample(starts=RUN.starts * [[1], [1e4], [1]], step_size=2.05, max_depth=1, draws=20)
    assert chains.divergent.shape == chains.leapfrog_steps.shape == (3, 20)
    assert chains.divergent[1].all()
    assert not chains.divergent[[0, 2]].any()


@pytest.mark.parametrize("count", [1, 3])
def test_each_chain_begins_at_its_own_start(sample, count):
    starts = RUN.starts[:count]
    chains = sample(starts=starts, step_size=1e-12, max_depth=1, draws=4)
    np.testing.assert_allclose(chains.points, np.repeat(starts[:, None], 4, axis=1), rtol=0, atol=1e-9)


def test_warm_up_begins_at_the_starts_too(sample):
    # One leapfrog step cannot cross from so far out to the mode, where a default start would be.
    starts = np.array([[1e6], [-1e6]]) * ROOT[:, -1]
    chains = sample(starts=starts, warmup=1, max_depth=1, draws=1)
    assert (np.abs(chains.points[:, 0] @ WHITENING[-1]) > 100).all()


@pytest.mark.parametrize("warmup", [0, WARMUPS[0]])
def test_draws_depend_on_the_seed_and_the_chain_but_not_on_threads(sample, warmup):
    options = {"warmup": warmup, "starts": np.ones((3, SIZE)), "draws": 20}
    alone, together = sample(threads=1, **options), sample(threads=3, **options)
    np.testing.assert_array_equal(alone.points, together.points)
    assert alone.step_size == together.step_size
    assert not np.allclose(alone.points[0], alone.points[1])
    assert not np.allclose(alone.points, sample(seed=2, **options).points)


def test_whitening_makes_the_moves_of_the_dense_metric(gaussian, monkeypatch):
    run = replace(RUN, warmup=5, draws=20)
    dense = ENGINES["embedded"].sample(gaussian, run, 1)
    monkeypatch.setattr("stackmort.models.classical.engines._WHITEN_FROM", 1)
    white = ENGINES["embedded"].sample(gaussian, run, 1)
    assert not np.array_equal(white.points, dense.points)
    np.testing.assert_allclose(white.points, dense.points, atol=1e-4)


def test_the_embedded_engine_refuses_a_warm_up_that_would_replace_the_metric(gaussian):
    with pytest.raises(ValueError, match="would replace the metric"):
        ENGINES["embedded"].sample(gaussian, replace(RUN, warmup=150), 1)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
@pytest.mark.parametrize("model", [LC, RH, APC, CBD, M6, M7, Plat])
@pytest.mark.cmdstan
def test_the_engines_have_the_same_log_density_and_gradient(cmdstan, model, family):
    import cmdstanpy

    start = model(family=family)._warm_start(DATA)
    program = start.program
    for point in np.random.default_rng(0).multivariate_normal(start.centre, 4 * start.covariance, size=2):
        with contained:
            compiled = cmdstanpy.CmdStanModel(exe_file=executable(program.code))
            theirs = compiled.log_prob(program.unpack(point), program.data, sig_figs=17).to_numpy()[0]
        value, gradient = program.evaluate(point)
        assert theirs[0] == pytest.approx(value, abs=1e-7)
        np.testing.assert_allclose(theirs[1:], gradient, rtol=1e-8, atol=1e-6)


@pytest.mark.filterwarnings("error::stackmort.errors.ConvergenceWarning")
@pytest.mark.cmdstan
def test_the_engines_give_the_same_posterior(cmdstan):
    # With one seed they would share their random numbers, and the errors would not be independent.
    posteriors = [LC(engine=name).fit(DATA, seed=seed).posterior for seed, name in enumerate(ENGINES)]
    assert set(posteriors[0]) == set(posteriors[1])
    for name in posteriors[0]:
        summaries = []
        for posterior in posteriors:
            draws = posterior[name].values.reshape(*posterior[name].shape[:2], -1)
            spread = np.abs(draws - draws.mean(axis=(0, 1)))
            summaries.append(mean_and_error(np.concatenate([draws, spread], axis=-1)))
        (first, first_error), (second, second_error) = summaries
        assert (np.abs(first - second) < 4.5 * np.hypot(first_error, second_error)).all(), name


@pytest.mark.cmdstan
def test_without_stanli_cmdstan_gives_the_same_density_and_posterior(cmdstan, monkeypatch):
    expected, start = LC().fit(DATA, seed=1), LC()._warm_start(DATA)
    evidence = expected.log_marginal_likelihood()
    monkeypatch.setitem(sys.modules, "stanli", None)
    points = start.centre + np.array([[0], [np.nan], [0.01]])
    values, gradients = Program(start.program.code, start.program.data).evaluate_all(points)
    np.testing.assert_allclose(np.c_[values, gradients], np.c_[start.program.evaluate_all(points)], atol=1e-6)
    fit = LC().fit(DATA, seed=2)
    assert fit.diagnostics.ok
    for name, draws in expected.posterior.items():
        gap = fit.posterior[name].mean(["chain", "draw"]) - draws.mean(["chain", "draw"])
        assert (abs(gap) < 0.3 * draws.std(["chain", "draw"])).all(), name
    assert fit.log_marginal_likelihood().value == pytest.approx(evidence.value, abs=7 * evidence.error)


def test_without_cmdstan_a_fit_says_how_to_install_it(home):
    with pytest.raises(InputError, match=r"2\.37 or later, and none was found.*cmdstanpy\.install_cmdstan"):
        LC(engine="cmdstan").fit(DATA)


def test_a_cmdstan_variable_that_points_to_nothing_is_quoted(home, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(home / "misspelt"))
    with pytest.raises(InputError, match=r"there is none in .*misspelt"):
        LC(engine="cmdstan").fit(DATA)


@pytest.mark.parametrize("version", ["2.9", "2.36"])
def test_an_old_cmdstan_is_refused_with_its_version(home, version):
    install_stub(home, f"{version}.0")
    with pytest.raises(InputError, match=rf"2\.37 or later, and the one in .* is {version}\. Install"):
        LC(engine="cmdstan").fit(DATA)


@pytest.mark.parametrize("version", ["2.37.0", "2.38.0-rc1", "3.0.0"])
def test_a_recent_cmdstan_is_found_without_changing_the_environment(home, version):
    folder = install_stub(home, version)
    assert find_installation().folder == folder
    assert "CMDSTAN" not in os.environ


def test_a_failed_compile_gives_the_cause_and_leaves_nothing_behind(home, monkeypatch, capfd):
    install_stub(home, "2.37.0")
    monkeypatch.setenv("MAKE", str(home / "missing-make"))
    moves = []
    monkeypatch.setattr(os, "chdir", moves.append)
    with pytest.raises(FitError, match=r"(?s)could not compile.*missing-make.*C\+\+ compiler"):
        executable(CODE)
    assert [file.name for file in home.rglob("*") if file.is_file()] == ["makefile"]
    assert not moves
    assert capfd.readouterr() == ("", "")


def test_ctrl_c_ends_the_wait_for_the_compiler(home, monkeypatch):
    install_stub(home, "2.37.0")
    script = f"import pathlib, time; time.sleep(10); pathlib.Path({str(home / 'finished')!r}).touch()"
    monkeypatch.setattr("stackmort.models.classical.cmdstan._COMPILE", script)
    find_installation()
    # As on Windows, this wakes no thread that is waiting.
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        executable(CODE)
    assert not (home / "finished").exists()


@pytest.mark.cmdstan
def test_a_program_that_stan_rejects_gives_the_compilers_reason(cmdstan):
    with pytest.raises(FitError, match=r"(?s)could not compile.*undeclared.* not in scope"):
        executable("model { target += undeclared; }")


def test_the_first_error_of_a_long_compiler_output_is_kept():
    words = last_words("\n".join(["model.hpp:3: error: the cause", *["note: detail"] * 500, "make: Error 1"]))
    assert "the cause" in words
    assert "make: Error 1" in words
    assert len(words.splitlines()) < 12


@pytest.mark.cmdstan
def test_a_chain_that_cannot_start_gives_stans_reason(cmdstan, gaussian):
    with pytest.raises(FitError, match=r"(?s)could not sample.*Rejecting initial value"):
        cmdstan.sample(gaussian, replace(RUN, starts=RUN.starts * [[1], [1e200], [1]]), 1)


def test_cmdstanpy_is_silent_until_the_last_thread_is_done_with_it(caplog):
    logger, entered, release = logging.getLogger("cmdstanpy"), threading.Event(), threading.Event()

    def use():
        with contained:
            entered.set()
            release.wait()

    thread = threading.Thread(target=use)
    with contained:
        thread.start()
        entered.wait()
    logger.warning("during")
    release.set()
    thread.join()
    logger.warning("after")
    assert caplog.messages == ["after"]


@pytest.mark.parametrize("setup", ["", "logging.basicConfig(level=logging.DEBUG)"], ids=["plain", "verbose"])
@pytest.mark.cmdstan
def test_a_cmdstan_fit_prints_nothing_and_changes_no_global_state(cmdstan, setup, pytestconfig):
    # A new interpreter, because cmdstanpy sets its logger up once, and not at all under pytest's handlers.
    script = f"""
import logging, os
from stackmort.models.classical.families import LC
from tests.synthetic import population

def state():
    logger = logging.getLogger("cmdstanpy")
    return dict(os.environ), os.getcwd(), logger.level, logger.disabled, logger.handlers + logger.filters

data = population()
LC().fit(data, seed=1)
{setup}
before = state()
LC(engine="cmdstan").fit(data, seed=1)
assert state() == before
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
