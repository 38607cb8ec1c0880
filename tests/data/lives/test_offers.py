"""Every option that a message offers leads to the value that it promises."""

import datetime
import io
import re

import pandas as pd
import pytest

import stackmort as sm
from stackmort.reading.members.member_file import read_book
from tests.data.people_files import advised

pytestmark = pytest.mark.filterwarnings("error::stackmort.StackmortWarning")
LIFE = "M,1940-01-01,2010-01-01"


def outcomes(read, text):
    """What each option leads to, of those that the first error or warning offers."""
    frame = pd.read_csv(io.StringIO(text.replace("|", "\n")), dtype=str)
    with pytest.raises((sm.InputError, sm.StackmortWarning)) as doubt:
        read(frame)
    # Leaving out the only row cannot give a value, and a placeholder needs an answer of the user's.
    offers = [one for one in advised(str(doubt.value)) if not re.search("ROLE|VALUE|drop_invalid", str(one))]
    return [read(frame, **offer) for offer in offers]


def deaths_and_days(frame, **options):
    data = sm.tabulate(frame, end=2010, **options)
    return data.deaths.sum().item(), round(365 * data.exposure.sum().item())


def payments(frame, **options):
    book = read_book(frame, datetime.date(2025, 1, 1), **options)
    return [*book.age, *book.pension, *book.increase[book.increase > 0], *book.spouse_pension * book.married]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sex,dob,entry,dod|M,1940-01-01,2010-01-01,02/03/2010", [(1, 60), (1, 33)]),
        (f"sex,dob,entry,exit,dod|{LIFE},2010-01-11,2010-01-21|{LIFE},,2010-01-02", [(2, 21), (1, 11)]),
        (f"sex,dob,entry,exit,status|{LIFE},2010-01-11,X|{LIFE},2010-01-11,died", [(2, 20), (1, 20)]),
        (f"sex,dob,entry,dod,Qz|{LIFE},2010-01-11,2010-01-05", [(1, 10)]),
        (f"sex,dob,entry,dod,id|{LIFE},2010-01-11,7|{LIFE},2010-01-11,7", [(2, 20)]),
        (f"sex,dob,entry,dod,pension|{LIFE},2010-01-11,ceased|{LIFE},,90", [(1, 375)]),
        (f"sex,dob,entry,dod,pension,annuity|{LIFE},2010-01-11,1,2", [(1, 10), (1, 10)]),
        (f"sex,dob,entry,dod,count|{LIFE},2010-01-11,2.5", [(1, 10), (2.5, 25)]),
    ],
)
def test_the_advice_on_lives(text, values):
    assert outcomes(deaths_and_days, text) == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sex,age,pension,Z|M,70,5,Monthly|F,71,5,Annual", [[70, 71, 60, 5], [70, 71, 5, 5]]),
        ("sex,age,pension,Z|M,70,5,EUR|F,71,9,JPY", [[70, 5], [70, 71, 5, 9]]),
        ("sex,age,pension,Z|M,70,5,thousands|F,71,9,thousands", [[70, 71, 5000, 9000], [70, 71, 5, 9]]),
        ("sex,age,pension,increase|M,70,5,3", [[70, 5, 0.03]]),
        ("sex,age,pension,spouse pension,spouse age|M,70,200,50,60", [[70, 60, 200, 100], [70, 60, 200, 50]]),
        ("sex,age,pension,spouse share,spouse age,married|M,70,200,.5,60,5", [[70, 60, 200, 5]]),
        ("sex,age,dob,pension|M,60,1960-01-01,5", [[65, 5]]),
        (
            "sex,dob,pension|M,01/01/1960,5|M,01/12/1960,0",
            [[65, 64 + 31 / 365, 5, 0], [65, 64 + 355 / 366, 5, 0]],
        ),
        ("sex,age,pension,annuity|M,70,5,7", [[70, 5]]),
    ],
)
def test_the_advice_on_members(text, values):
    assert outcomes(payments, text) == [pytest.approx(one) for one in values]
