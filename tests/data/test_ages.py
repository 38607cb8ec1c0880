from math import inf

import pytest

from stackmort.data.ages import intervals


@pytest.mark.parametrize(
    ("span", "labels"),
    [
        (
            (0, 1),
            ["0", "0 years", "< 1 year", "under 1", "unter 1 Jahr", "On 1st year", "Y_LT1", "Moins d'un an"],
        ),
        ((5, 6), ["5", "05", "5.0", "X5", "Y5", "age 5", "5-Jährige", "5 år", "5歳", "5²", "5 (1)"]),
        (
            (1, 5),
            ["1-4", "01 \u2013 04", "1 to 4 years", "1 bis unter 5", "Y1-4", "De 1 a 4 años", "[1,5)", "1_4"],
        ),
        (
            (85, inf),
            ["85+", "85 +", ">=85", "≥ 85", "85 and over", "85 Jahre und mehr", "Y_GE85", "85-", "85plus"],
        ),
        (None, ["", "Total", "-1", "4-1", "1.5", "151", "1990", "3 days", "85 i dalej", "04-Jan", "1 2"]),
    ],
)
def test_each_spelling_gives_its_interval(span, labels):
    assert {label: intervals([label])[0] for label in labels} == dict.fromkeys(labels, span)


@pytest.mark.parametrize(
    ("labels", "spans"),
    [
        (["0", "1", "5", "10"], [(0, 1), (1, 5), (5, 10), (10, 15)]),
        (["60", "65", "70+"], [(60, 65), (65, 70), (70, inf)]),
        (["60", "61", "63"], [(60, 61), (61, 62), (63, 64)]),
        (["0-5", "5-10", "over 10"], [(0, 5), (5, 10), (10, inf)]),
        (["80-84", ">84"], [(80, 85), (85, inf)]),
        (["80-84", "over 85"], [(80, 85), (85, inf)]),
        (["1 yaş", "2 yaş", "3 yaş", "4 yaş ve üstü"], [(1, 2), (2, 3), (3, 4), None]),
    ],
)
def test_a_label_is_settled_by_the_others_in_its_table(labels, spans):
    assert intervals(labels) == spans
