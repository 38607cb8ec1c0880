import numpy as np
import pytest

from stackmort import InputError, load_example, read
from tests.data.sample import noted


def test_denmark_agrees_with_hmds_denmark(shared):
    ours = load_example("denmark", sex="female").sel(age=slice(50, 90))
    hmd = read(
        *(shared / "data/hmd-panel").glob("DNK.*"), sex="female", age=slice(50, 90), year=slice(1974, 2012)
    )
    np.testing.assert_allclose(ours.rates.mean("year"), hmd.rates.mean("year"), rtol=0.01)


def test_the_default_is_the_sum_of_the_sexes_with_an_open_last_age():
    total, male, female = (load_example("denmark", sex=sex) for sex in (None, "male", "female"))
    np.testing.assert_allclose(total.exposure, male.exposure + female.exposure)
    assert (total.sex, total.ages[-1], total.age_widths[-1]) == ("total", 99, np.inf)
    assert noted(total, "No sex was chosen")


def test_an_unknown_example_is_refused():
    with pytest.raises(InputError, match="denmark"):
        load_example("sweden")
