"""An Intel Mac, where torch is not installed, simulated by a process in which it cannot be imported."""

import subprocess
import sys
from pathlib import Path

import pytest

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
needing = sm.StateSpace(), sm.StateSpace(inference="svi"), sm.VAELC(), sm.DeepLC(), sm.CAE(method="backprop")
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
    assert len(refusals) == 10
    assert all("needs torch" in line and "Intel Mac" in line for line in refusals)


def test_only_svi_needs_pyro(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyro", None)
    assert sm.StateSpace(factors=1).fit(population(), seed=1).diagnostics.ok
    with pytest.raises(sm.InputError, match="needs pyro-ppl"):
        sm.StateSpace(inference="svi").fit(population())
