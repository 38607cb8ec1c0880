import json

import pytest

import stackmort as sm
from stackmort.core.storage import FORMAT_VERSION
from tests.compatibility import saved


@pytest.mark.parametrize(
    "path", sorted(saved.FOLDER.glob("*/*.nc")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_fit_saved_by_an_earlier_release_forecasts_as_it_did(path):
    then, now = json.loads(path.with_suffix(".json").read_text()), saved.description(sm.load(path))
    tolerances = {"quartiles": 0.015, "log_density": 1e-4, "fitted": 1e-5, "gap": 0.05, "rated_value": 0.01}
    for fact, value in then.items():
        assert now[fact] == (
            pytest.approx(value, rel=tolerances[fact]) if value and fact in tolerances else value
        ), fact


def test_the_current_format_has_its_saved_fits():
    found = {path.stem for path in (saved.FOLDER / f"format-{FORMAT_VERSION}").glob("*.nc")}
    assert found >= set(saved.fits())
