import shutil
from importlib.metadata import PackageNotFoundError, version

import pytest

import stackmort as sm
from stackmort.core.plan import Failure, Job
from stackmort.evaluation import keys, workers
from tests.evaluation.studies import ONE, run
from tests.toys import Trend


@pytest.fixture
def forget():
    """Call it after changing the installation, which a process otherwise looks at once."""

    def clear():
        keys.installation.cache_clear()
        keys._source_key.cache_clear()

    yield clear
    clear()


def with_versions(monkeypatch, forget, **changed):
    def lookup(library):
        if changed.get(library, "") is None:
            raise PackageNotFoundError(library)
        return changed.get(library) or version(library)

    monkeypatch.setattr(keys, "version", lookup)
    forget()


def test_a_changed_stan_program_changes_the_keys_of_what_uses_it(tmp_path, monkeypatch, forget):
    def current():
        forget()
        ensemble = keys.score_key(Job(sm.Ensemble([sm.LC(), Trend()]), ONE, 1), ONE, 10)
        return keys.installation()["stackmort"], ensemble, keys.fit_key(Job(sm.SmoothAPC(), ONE, 1))

    before = current()
    monkeypatch.setattr(keys, "PROGRAMS", shutil.copytree(keys.PROGRAMS, tmp_path / "stan"))
    assert current() == before
    min((tmp_path / "stan/include").iterdir()).write_text("// changed")
    assert [new == old for new, old in zip(current(), before, strict=True)] == [False, False, True]


@pytest.mark.parametrize("part", ["actuarial", "evaluation", "averaging", "core"])
def test_scores_that_other_code_made_are_not_read(part, monkeypatch):
    before, source_key = keys.score_key(Job(Trend(), ONE, 1), ONE, 10), keys._source_key
    monkeypatch.setattr(keys, "_source_key", lambda name: "older" if name == part else source_key(name))
    assert keys.score_key(Job(Trend(), ONE, 1), ONE, 10) != before


def test_a_worker_with_another_library_refuses_and_names_it(monkeypatch, forget):
    expected, key = dict(keys.installation()), keys.fit_key(Job(Trend(), ONE, 1))
    assert workers._on_same_code(expected, lambda: 1) == 1
    with_versions(monkeypatch, forget, scipy="0.1")
    refusal = workers._on_same_code(expected, lambda: 1)
    assert isinstance(refusal, Failure)
    assert "scipy" in refusal.reason
    assert keys.fit_key(Job(Trend(), ONE, 1)) != key


def test_a_backtest_needs_no_torch_here_or_on_its_workers(monkeypatch, forget):
    expected = dict(keys.installation())
    with_versions(monkeypatch, forget, **{"torch": None, "pyro-ppl": None})
    assert run(Trend()).problems.empty
    assert workers._on_same_code(expected, lambda: 1) == 1
