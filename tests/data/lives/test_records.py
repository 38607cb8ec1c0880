"""Faults in a scheme's records, on simulated lives whose truth is known."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from benchmarks.records import alarms, as_file, simulate, with_fault
from tests.data.people_files import advised

pytestmark = pytest.mark.filterwarnings("error::stackmort.StackmortWarning")
LIVES = simulate(20_000, seed=1)
CLEAN = with_fault(LIVES, "none")
TRUE = sm.tabulate(CLEAN, end=2019)


def level(data, first=2010):
    """The deaths from a year on, over those that the clean records' rates by age give."""
    data, rates = data.sel(year=slice(first, None)), TRUE.deaths.sum("year") / TRUE.exposure.sum("year")
    return float(data.deaths.sum() / (data.exposure * rates).sum())


def by_amounts(data):
    """The deaths by amounts over those that the rates by lives give."""
    deaths, exposure = data.groups.by_amounts
    return deaths.sum() / np.nansum(exposure * data.rates.values)


def said(data, text):
    return any(re.search(text, note) for note in data.notes)


def test_lives_with_pensions_are_rated_by_them_unless_that_is_turned_off():
    named = sm.tabulate(CLEAN, end=2019, rate_by="pension").groups
    assert (len(TRUE.groups.labels), TRUE.groups.is_pension) == (10, True)
    assert np.array_equal(TRUE.groups.counts, named.counts)
    assert np.array_equal(sm.read(CLEAN).groups.edges, named.edges)
    assert said(TRUE, "rated by 'pension'.*--rate-by none")
    assert not sm.tabulate(CLEAN, rate_by="none").groups.labels
    assert sm.tabulate(CLEAN.assign(pension="")).groups is None


@pytest.mark.parametrize(
    ("pensions", "message"),
    [
        (CLEAN["pension"].where(CLEAN["death"].isna()), "cleared at death"),
        (CLEAN["pension"].where(CLEAN["death"].notna()), "filled in at death"),
        (CLEAN["pension"].astype(object).where(CLEAN.index != CLEAN.index[7], "see notes"), "see notes"),
    ],
)
def test_pensions_that_cannot_rate_the_lives_stop_the_run_until_rating_is_turned_off(pensions, message):
    with pytest.raises(sm.InputError, match=f"{message}.*--rate-by none"):
        sm.tabulate(CLEAN.assign(pension=pensions))
    assert sm.tabulate(CLEAN.assign(pension=pensions), rate_by="none").deaths.sum() == TRUE.deaths.sum()


def test_pensions_that_the_dead_kept_are_revalued():
    frozen = with_fault(LIVES, "frozen pensions")
    left, found, given = (sm.tabulate(frozen, end=2019, pension_increase=rate) for rate in (0, None, 0.03))
    assert by_amounts(left) < by_amounts(TRUE) - 0.06
    assert by_amounts(found) == pytest.approx(by_amounts(TRUE), abs=0.035)
    assert by_amounts(given) == pytest.approx(by_amounts(TRUE), abs=1e-4)
    assert said(found, "seem to have kept")
    assert not said(TRUE, "raised by")


def test_an_increase_that_the_deaths_only_hint_at_is_warned_of():
    with pytest.warns(sm.StackmortWarning, match="too few to be sure.*--pension-increase"):
        sm.tabulate(with_fault(simulate(2000, seed=1), "frozen pensions"), end=2019)


def test_an_increase_that_too_few_deaths_show_is_asked_for():
    few = LIVES.head(600)
    frozen = with_fault(few.assign(pension=few["pension"] * 1.2 ** few["death"].fillna(0)), "none")
    with pytest.raises(sm.InputError, match="--pension-increase"):
        sm.tabulate(frozen, end=2019)
    right = by_amounts(sm.tabulate(with_fault(few, "none"), end=2019))
    assert by_amounts(sm.tabulate(frozen, end=2019, pension_increase=0.2)) == pytest.approx(right, abs=0.005)


@pytest.mark.parametrize("kept", [0, 0.02, 0.5])
def test_the_study_starts_where_the_records_of_deaths_do(kept):
    everyone = simulate(20_000, seed=1, years=18)
    purged = (everyone["death"] < -10) & (np.random.default_rng(0).random(len(everyone)) >= kept)
    lives = as_file(everyone[~purged])
    data, right = sm.tabulate(lives, end=2019), sm.tabulate(lives, start=2010, end=2019)
    assert level(data, 1900) == pytest.approx(level(right), rel=0.01)
    assert level(sm.tabulate(lives, end=2019, check=False), 1900) < 0.9 * level(right)
    assert said(data, "earlier time is left out")


def test_records_that_thin_out_slowly_into_the_past_are_warned_of():
    everyone = simulate(20_000, seed=1, years=12)
    purged = np.random.default_rng(0).random(len(everyone)) < -everyone["death"] / 14
    with pytest.warns(sm.StackmortWarning, match="rises slowly.*--study-start"):
        sm.tabulate(with_fault(everyone[~purged], "none", 12))


@pytest.mark.parametrize("fault", ["late reports", "no reports for 4 months"])
def test_the_study_ends_before_the_deaths_that_are_not_reported_yet(fault):
    lives = with_fault(LIVES, fault)
    data, uncut = sm.tabulate(lives, end=2019), sm.tabulate(lives, end=2019, check=False)
    end = pd.Period(re.search(r"study ends with (\w+ \d+)", " ".join(data.notes))[1]).end_time
    assert level(data, 2018) == pytest.approx(level(sm.tabulate(CLEAN, end=end), 2018), rel=0.02)
    assert level(uncut, 2018) < 0.88 * level(TRUE, 2018)
    assert (end.year >= 2018, data.years[-1]) == (True, 2019)


def test_a_last_year_that_is_one_season_is_weighted_by_it():
    data, plain = (sm.tabulate(CLEAN, end="2019-03-31", check=check) for check in (True, False))
    weights = (data.exposure.sum("age") / plain.exposure.sum("age")).values
    winter = (CLEAN["death"].dt.month <= 3).sum() / CLEAN["death"].count() * 365 / 90
    assert abs(winter - 1) > 0.08
    assert weights == pytest.approx([1] * (weights.size - 1) + [winter], abs=0.03)
    assert data.groups.by_group.sum(axis=0)[1] == pytest.approx(data.exposure.values)
    assert data.deaths.equals(plain.deaths)


@pytest.mark.parametrize("period", ["M", "Q", "Y"])
def test_deaths_that_are_dated_at_the_start_of_their_month_or_year_are_not_cut(period):
    death = CLEAN["death"].dt.to_period(period).dt.start_time
    lives = CLEAN.assign(death=death)[~(death < CLEAN["entry"])]
    assert not said(sm.tabulate(lives, end=2019), "would be expected")


def test_clean_records_are_left_as_they_are():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Those who died long ago")
        assert not any(alarms(3000, seed)["any"] for seed in range(12))


def test_one_late_death_among_few_does_not_set_the_end_of_the_study():
    deaths = [*pd.date_range("2012-01-15", "2019-12-15", periods=24).repeat(2), pd.Timestamp("2020-10-20")]
    lives = pd.DataFrame({"death": pd.Series(deaths).reindex(range(199)), "birth": "1941-05-01"})
    with pytest.raises(sm.InputError, match="--study-end"):
        sm.tabulate(lives, start=2012)
    assert sm.tabulate(lives, start=2012, end=2019).deaths.sum() == 48


def test_amounts_under_a_heading_that_speaks_of_a_pension_are_asked_about():
    lives = CLEAN.head(300).rename(columns={"pension": "Last pension paid"})
    with pytest.raises(sm.InputError) as refusal:
        sm.tabulate(lives, end=2019)
    naming, not_rating = advised(str(refusal.value))
    rated = sm.tabulate(lives, end=2019, pension_unit=1, **naming)
    with pytest.warns(sm.StackmortWarning, match="no account is taken of 'Last pension paid'"):
        unrated = sm.tabulate(lives, end=2019, **not_rating)
    assert np.array_equal(rated.groups.counts, sm.tabulate(CLEAN.head(300), end=2019).groups.counts)
    assert unrated.groups is None


def test_counts_with_fractions_are_not_taken_for_lives():
    lives = CLEAN.head(300).drop(columns="pension")
    with pytest.raises(sm.InputError, match="has fractions") as refusal:
        sm.tabulate(lives.assign(Count=2.125), end=2019)
    once, weighted = (
        sm.tabulate(lives.assign(Count=2.125), end=2019, **one) for one in advised(str(refusal.value))
    )
    assert weighted.deaths.sum() / 2.125 == once.deaths.sum() == lives["death"].count()
