import pickle

import pytest

from stackmort import InputError, MortalityData, Panel, StackmortWarning, read_panel
from tests.data.sample import DEATHS, EXPOSURE, assert_is_sample, hmd, wide


@pytest.fixture
def folder(save):
    for prefix, years in (("AAA.", [2001, 2002, 2003]), ("BBB/STATS/", [2003, 2004, 2005])):
        save(hmd("Deaths", DEATHS, years=years), f"{prefix}Deaths_1x1.txt")
        save(hmd("Exposure to risk", EXPOSURE, years=years), f"{prefix}Exposures_1x1.txt")
    return save("country,region\nAAA,<North>\nZZZ,South\n", "regions.csv").parent


def test_a_folder_gives_males_and_females_of_each_country_and_their_regions(folder):
    panel = pickle.loads(pickle.dumps(read_panel(folder)))
    assert list(panel) == [("AAA", "male"), ("AAA", "female"), ("BBB", "male"), ("BBB", "female")]
    assert_is_sample(panel["AAA", "female"], "female")
    assert panel.regions == {"AAA": "<North>"}
    assert ("AAA", "total") not in panel


def test_countries_and_sexes_can_be_chosen_when_reading_or_later(folder):
    assert list(read_panel(folder, country="BBB", sex="total")) == [("BBB", "total")]
    assert list(read_panel(folder).sel(country=["AAA"], sex="female")) == [("AAA", "female")]
    with pytest.raises(InputError, match="AAA, BBB"):
        read_panel(folder).sel(country="CCC")


def test_each_population_keeps_its_own_years(folder):
    panel = read_panel(folder, sex="male").sel(age=slice(61, 62), year=slice(2002, 2004))
    assert [data.years.tolist() for data in panel.values()] == [[2002, 2003], [2003, 2004]]
    assert panel["BBB", "male"].ages.tolist() == [61, 62]


def test_a_population_with_none_of_the_years_is_left_out_aloud(folder):
    with pytest.warns(StackmortWarning, match="BBB male"):
        assert read_panel(folder).sel(year=slice(None, 2002)).countries == ("AAA",)


def test_a_country_with_one_file_and_an_empty_folder_are_refused(folder):
    (folder / "AAA.Exposures_1x1.txt").unlink()
    with pytest.raises(InputError, match=r"no Exposures_1x1.txt for AAA"):
        read_panel(folder)
    (folder / "empty").mkdir()
    with pytest.raises(InputError, match="no HMD files"):
        read_panel(folder / "empty")


@pytest.mark.parametrize(
    "populations", [{}, {"AAA": MortalityData(wide(DEATHS), wide(EXPOSURE))}, {("A", "male"): 1}]
)
def test_a_panel_needs_data_by_country_and_sex(populations):
    with pytest.raises(InputError):
        Panel(populations)


def test_the_summaries_give_the_extent_and_escape_the_labels(folder):
    panel = read_panel(folder)
    assert repr(panel) == "<Panel: 4 populations (AAA, BBB; male, female), years 2001-2005>"
    assert "&lt;North&gt;" in panel._repr_html_()


def test_the_total_of_each_sex_is_over_the_years_that_all_share(folder):
    total = read_panel(folder).total().group_ages(4)
    assert (list(total), total["Total", "male"].years.tolist()) == (
        [("Total", "male"), ("Total", "female")],
        [2003],
    )
    assert total["Total", "female"].deaths.item() == DEATHS["female"][:, [0, 2]].sum()
