"""Joining new events to fitted ones, in the forms in which they come."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp
from hawkes_ppl.events.continuation import continued
from hawkes_ppl.events.matching import all_continued

OLD = hp.Events([1, 2, 4, 7], list("abab"), start=0, end=8)
AB = {"labels": ["a", "b"]}


def check_same(joined, whole):
    assert_allclose(joined.times, whole.times, atol=1e-9)
    assert_array_equal(joined.types, whole.types)
    assert (joined.start, joined.end) == pytest.approx((whole.start, whole.end))
    assert joined.gaps == whole.gaps


@pytest.mark.parametrize(
    "new",
    [
        hp.Events([9, 11], list("ba"), history=OLD, end=12),
        hp.Events([9, 11], list("ba"), start=8, end=12),
        hp.Events([9, 11], list("ba"), end=12),
        hp.Events([9, 11], list("ba"), start=0, end=12),
        hp.Events([4, 7, 9, 11], list("abba"), end=12),
        hp.Events([1, 2, 4, 7, 9, 11], list("ababba"), start=0, end=12),
    ],
    ids=["history", "start", "default start", "early start", "tail again", "whole log"],
)
def test_every_form_of_a_batch_gives_the_same_whole(new):
    whole = hp.Events([1, 2, 4, 7, 9, 11], list("ababba"), start=0, end=12)
    check_same(continued(OLD, new).whole, whole)


def test_an_empty_batch_lengthens_the_window_and_a_repeated_one_changes_nothing():
    assert continued(OLD, hp.Events([], start=8, end=20, **AB)).whole.end == 20
    assert not continued(OLD, OLD).has_grown


def test_a_tie_with_the_last_event_is_new_unless_it_repeats_it():
    old = hp.Events([1, 2], list("ab"))
    assert len(continued(old, hp.Events([2, 3], list("ab"))).whole) == 4
    assert len(continued(old, hp.Events([2, 3], list("ba"))).whole) == 3
    assert len(continued(old, hp.Events([2, 3], list("ba"), history=old)).whole) == 4


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (hp.Events([5, 9], list("ab")), "1 of the new events overlap.*ends at 8"),
        (hp.Events([7, 9], list("ab")), "overlap"),
        (hp.Events([11, 12], list("ab"), start=10), "gap.*start 8.*gaps="),
        (hp.Events([50, 51], list("ab")), "gap"),
        (hp.Events([], start=9, end=10, **AB), "gap"),
        (hp.Events([8, 9], list("ab"), resolution=1), "new times are rounded"),
        (hp.Events(pd.to_datetime(["2024-01-01", "2024-01-02"]), list("ab")), "dates"),
    ],
)
def test_a_batch_that_does_not_continue_the_window_is_refused_with_the_cause(new, message):
    with pytest.raises(ValueError, match=message):
        continued(OLD, new)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("first_new", [3, 6])
def test_dates_that_were_read_by_themselves_move_to_the_fitted_clock(zone, first_new):
    dates = pd.date_range("2024-03-20 08:00:00.123", periods=9, freq="53h", tz=zone)
    types = list("abaabbaba")
    old = hp.Events(dates[:6], types[:6])
    new = hp.Events(dates[first_new:], types[first_new:])
    joined = continued(old, new).whole
    check_same(joined, hp.Events(dates, types))
    assert joined.calendar().equals(dates)


def test_epoch_nanoseconds_keep_their_last_digit():
    times = 1_700_000_000_000_000_000 + np.array([0, 5, 9, 12, 14])
    joined = continued(hp.Events(times[:3]), hp.Events(times[3:])).whole
    assert joined.calendar().tolist() == times.tolist()


def test_counts_stay_counts_and_a_missing_day_is_not_taken_for_zero():
    table = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=8), "n": [3, 0, 5, 2, 0, 0, 9, 0]}
    )

    def read(rows):
        return hp.read_events(table[rows], time="day", count="n")

    for rows in (slice(4, None), slice(1, None)):
        joined = continued(read(slice(4)), read(rows)).whole
        assert joined._counts().ravel().tolist() == table["n"].tolist()
    with pytest.raises(ValueError, match="gap"):
        continued(read(slice(4)), read(slice(5, None)))


def test_gaps_and_states_are_joined():
    whole = hp.Events([1, 2, 6, 7], states=list("uvvu"), initial_state="v", start=0, end=9)
    whole = whole.hide([(2.5, 3), (7.5, 8)])
    joined = continued(*whole.split(at=4)).whole
    check_same(joined, whole)
    assert (joined.states.tolist(), joined.initial_state) == ([0, 1, 1, 0], 1)


def sequence(times, **more):
    return hp.Events(times, **{"start": 0, "end": 5} | more)


def sizes(fitted, new):
    return [len(part.whole) for part in all_continued(fitted, new)]


def test_sequences_go_by_name_and_unknown_ones_are_added():
    fitted = [sequence([1], name="x"), sequence([1, 2], name="y")]
    new = [sequence([3], name="z"), sequence([6, 7, 8], start=5, end=9, name="y")]
    assert sizes(fitted, new) == [1, 5, 1]
    with pytest.raises(ValueError, match=r"sequence 'x'.*gap.*Give each update an end"):
        sizes(fitted, [sequence([8], start=7, end=9, name="x")])


def test_unnamed_sequences_go_by_history_position_or_their_first_events():
    fitted = [sequence([1, 4]), sequence([1, 2, 3])]
    assert sizes(fitted, [hp.Events([6], history=fitted[1])]) == [2, 4]
    assert sizes(fitted, [sequence([6], start=5, end=7), sequence([], start=5, end=7)]) == [3, 3]
    assert sizes(fitted, [sequence([1, 2, 3, 8], end=9)]) == [2, 4]
    assert sizes(fitted, [sequence([1, 3]), sequence([2])]) == [2, 3, 2, 1]  # further trials


@pytest.mark.parametrize(
    ("old", "new", "whole"),
    [
        ("1a 9a", "9a 9b 10a", "1a 9a 9b 10a"),
        ("1a 9a 9b", "9b 10a", "1a 9a 9b 10a"),
        ("1a 9a", "1a 9a 9a 10b", "1a 9a 9a 10b"),
    ],
)
def test_a_window_that_ended_amid_ties_gets_the_rest_of_them(old, new, whole):
    def events(text):
        return hp.Events([int(x[:-1]) for x in text.split()], [x[-1] for x in text.split()], **AB)

    check_same(continued(events(old), events(new)).whole, events(whole))


def test_a_batch_that_is_applied_twice_counts_once():
    batch = hp.Events([9], ["a"], history=OLD)
    assert not continued(continued(OLD, batch).whole, batch).has_grown


def test_rows_that_differ_only_in_a_mark_or_a_destination_are_not_repeats():
    nodes = {"labels": list("abc")}
    old = hp.Events([1, 9], sources=list("aa"), destinations=list("bb"), **nodes)
    assert (
        len(continued(old, hp.Events([9], sources=["a"], destinations=["c"], **nodes)).whole) == 3
    )
    old = hp.Events([1, 2, 3], magnitudes=[3, np.nan, 3])
    assert len(continued(old, hp.Events([1, 2, 3, 4], magnitudes=[3, np.nan, 3, 3])).whole) == 4
    with pytest.raises(ValueError, match="corrected"):
        continued(old, hp.Events([1, 2, 3, 4], magnitudes=[7, np.nan, 3, 3]))


def test_unnamed_sequences_that_repeat_their_tails_go_by_position():
    fitted = [hp.Events([1, 2, 3, 4]), hp.Events([1.5, 2.5, 3.5])]
    assert sizes(fitted, [hp.Events([3, 4, 5]), hp.Events([3.5, 4.5])]) == [5, 4]
