import numpy as np
import pytest

from stackmort import InputError, StackmortWarning
from stackmort.reading.tables.curves import read_curve


@pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("term,rate\n1,0.01\n30,0.03", {1: 0.01, 30: 0.03}),
        ("term,rate (%)\n1,0.05\n30,0.2", {1: 0.0005, 30: 0.002}),
        ("term,rate (%)\n1,-0.6\n30,0.1", {1: -0.006, 30: 0.001}),
        ("Spot rates in per cent\nLaufzeit;Zins\n1;1,5\n2;2,0\nQuelle: Bank", {1: 0.015, 2: 0.02}),
        ("Tenor,Forward,Spot\n6M,3%,1%\n10Y,4%,2%", {0.5: 0.01, 10: 0.02}),
        ("Term (months),Yield (bp)\n0,0\n12,150\n24,200", {1: 0.015, 2: 0.02}),
        ("Continuously compounded\nterm,rate\n1,0.05", {1: np.exp(0.05) - 1}),
        ("term,rate (compounded monthly)\n1,0.12", {1: 1.01**12 - 1}),
        ("Term (days),rate\n73,0.01\n730,0.02", {0.2: 0.01, 2: 0.02}),
        ("Tenor,rate\n13W,0.01\n2Q,0.02", {0.25: 0.01, 0.5: 0.02}),
        ("term,rate\n1,0.05\n10,0.10\n\nAll in procent", {1: 0.0005, 10: 0.001}),
        ("1,0.01\n2,0.02", {1: 0.01, 2: 0.02}),
    ],
)
def test_a_curve_is_read_in_its_units(save, text, expected):
    assert read_curve(save(text)).to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("text", ["term,rate (%)\n1,0.025", "term,rate\n1,2.5"])
def test_a_unit_that_only_the_values_show_is_warned_of(save, text):
    with pytest.warns(StackmortWarning, match="2.500% a year"):
        assert read_curve(save(text)).tolist() == [0.025]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("term,forward rate\n1,0.01", "no spot rates"),
        ("term,Terminzins\n1,0.01", "no spot rates"),
        ("year,rate\n2025,0.01", "not a term"),
        ("Par yields\nterm,rate\n1,0.01", "no spot rates"),
        ("term,value\n1,0.98\n2,0.96\n3,0.93", "discount factors"),
        ("term,rate\n1,0.01\n2,#N/A\n3,0.01", "line 3.*not a number"),
        ("term,rate\n1,0.01\n2,", "line 3.*empty"),
    ],
)
def test_what_is_not_a_curve_of_spot_rates_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        read_curve(save(text))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("term (hónap),rate\n12,0.02", "as years"),
        ("term,rate\n1,0.02\nUpdated half-yearly", "2 times a year"),
    ],
)
def test_an_unknown_unit_of_terms_and_compounding_in_a_footnote_are_warned_of(save, text, doubt):
    with pytest.warns(StackmortWarning, match=doubt):
        read_curve(save(text))


def test_the_range_that_is_advised_picks_one_of_several_curves(save):
    with pytest.raises(InputError, match="'EUR', 'GBP'") as caught:
        read_curve(save("A title\nterm,EUR,GBP\n1,0.01,0.04\n2,0.02,0.05"))
    assert read_curve(str(caught.value).rpartition("The first is ")[2]).tolist() == [0.01, 0.02]
