"""An Intel Mac, simulated by a process that cannot import what it lacks."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import stackmort as sm
from tests.synthetic import population

WITHOUT_TORCH = """
import sys, warnings
from pathlib import Path

class Absent:
    def find_spec(self, name, path, target=None):
        if name in ("torch", "pyro"):
            raise ModuleNotFoundError(f"No module named {name!r}")

sys.meta_path.insert(0, Absent())
warnings.simplefilter("ignore")
import stackmort as sm
from stackmort import *
from stackmort.cli.main import main
from tests.synthetic import population

data, panel = population(), sm.Panel({("A", "male"): population()})
sm.recommended()
for model in (sm.ACF(), sm.CAE(), sm.RandomWalk(), sm.VAELC.paper(epochs=50)):
    model.fit(data, seed=1).forecast(draws=5)
for name in ("statespace", "vaelc", "deeplc"):
    sm.load(f"tests/compatibility/fits/format-1/{name}.nc").forecast(draws=5)
needing = sm.StateSpace(), sm.StateSpace(inference="svi"), sm.VAELC(), sm.DeepLC()
for model in needing:
    for given in (data, panel):
        try:
            model.fit(given, seed=1)
        except sm.InputError as error:
            print(error)
command = ["forecast", "--example", "denmark", "--sex", "male", "--models", "vaelc,randomwalk"]
sys.exit(main([*command, "--out", sys.argv[1]]))
"""


def test_without_torch_the_models_that_need_it_explain_and_all_else_works(tmp_path):
    command = [sys.executable, "-c", WITHOUT_TORCH, str(tmp_path / "out")]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (run.returncode, "Traceback" in run.stderr) == (2, False), run.stderr
    assert "VAELC needs torch" in run.stderr
    refusals = run.stdout.splitlines()
    assert len(refusals) == 8
    assert all("needs torch" in line and "Intel Mac" in line for line in refusals)


@pytest.mark.parametrize(
    ("platform", "machine", "lacking"),
    [
        ("darwin", "x86_64", {"torch", "pyro-ppl"}),
        ("win32", "AMD64", set()),
        ("darwin", "arm64", set()),
        ("linux", "aarch64", set()),
    ],
)
def test_a_platform_is_asked_only_for_the_libraries_that_it_has(platform, machine, lacking):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))
    needs = map(Requirement, project["project"]["dependencies"])
    where = {"sys_platform": platform, "platform_machine": machine}
    assert {need.name for need in needs if need.marker and not need.marker.evaluate(where)} == lacking


def test_only_svi_needs_pyro(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    assert sm.StateSpace(factors=1).fit(population(), seed=1).diagnostics.ok
    with pytest.raises(sm.InputError, match="needs pyro-ppl"):
        sm.StateSpace(inference="svi").fit(population())
