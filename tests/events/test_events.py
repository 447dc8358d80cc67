import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences


def test_rows_are_sorted_with_their_labels():
    events = hp.Events([3, 1, 2, 1], ["b", "c", "a", "b"])
    assert events.times.tolist() == [1, 1, 2, 3]
    assert events.labels == ("a", "b", "c")
    assert events.to_frame()["type"].tolist() == ["c", "b", "a", "b"]
    assert (events.start, events.end, len(events)) == (1, 3, 4)


def test_labels_fix_the_order_and_may_name_absent_types():
    events = hp.Events([1, 2], ["x", "z"], labels=["z", "y", "x"])
    assert events.types.tolist() == [2, 0]


@pytest.mark.parametrize("labels", [[("a", 1), ("b", 2)], [1, "one"], [False, True], [0.5, 1.5]])
def test_labels_may_be_of_any_kind(labels):
    assert hp.Events([1, 2], labels).to_frame()["type"].tolist() == labels


@pytest.mark.parametrize(
    "times",
    [
        np.array([2, 0, 1], np.float32),
        np.array([2, 0, 1], np.uint8),
        pd.Series([2, 0, 1], index=[7, 7, "x"]),
        pd.Series([2, 0, 1], dtype="Int64"),
        (time for time in (2, 0, 1)),
        ["2", "0.0", " 1e0"],
        pd.to_timedelta([2, 0, 1], unit="D"),
        ["2024-01-03", "2024-01-01", "2024-01-02T00:00:00"],
        [dt.date(2024, 1, day) for day in (3, 1, 2)],
        [dt.datetime(2024, 1, day) for day in (3, 1, 2)],
        np.array(["1503-01-03", "1503-01-01", "1503-01-02"], "datetime64[D]"),
    ],
)
def test_any_column_of_times_gives_float64(times):
    events = hp.Events(times)
    assert events.times.dtype == np.float64
    assert events.times.tolist() == [0, 1, 2]


def test_events_and_the_users_arrays_are_kept_apart():
    times = np.array([1.0, 2.0])
    events = hp.Events(times)
    times[0] = 0
    assert events.times[0] == 1
    for frozen in (events, pickle.loads(pickle.dumps(events))):
        with pytest.raises(ValueError, match="read-only"):
            frozen.times[0] = 0
        with pytest.raises(AttributeError, match="cannot be changed"):
            frozen.end = 5


def test_datetimes_count_units_from_the_start_and_come_back():
    stamps = pd.to_datetime(["2024-03-31 01:00", "2024-03-31 04:00"]).tz_localize("Europe/Berlin")
    events = hp.Events(stamps, start="2024-03-31", end="2024-03-31 06:00", unit="hours")
    assert (events.times.tolist(), events.end) == ([1, 3], 5)  # the clocks skipped an hour
    assert events.to_frame()["time"].tolist() == stamps.tolist()


def test_epoch_nanoseconds_lose_no_digit():
    epochs = 1_700_000_000_000_000_000 + np.array([1, 4, 1003])
    events = hp.Events(epochs, end=int(epochs[-1]) + 7)
    assert_array_equal(np.diff([*events.times, events.end]), [3, 999, 7])
    assert_array_equal(events.to_frame()["time"], epochs)


def test_split_cuts_the_window_and_keeps_the_past():
    first, second = hp.Events([1, 2, 5, 9], start=0, end=10).split(0.5)
    assert (first.times.tolist(), first.start, first.end) == ([1, 2, 5], 0, 5)
    assert (second.times.tolist(), second.start, second.end) == ([9], 5, 10)
    assert second.history is first


def test_an_event_at_the_cut_goes_first_whatever_the_rounding():
    assert hp.Events([0, 29, 100]).split(0.29)[0].times.tolist() == [0, 29]


def test_a_historys_end_as_a_date_is_a_valid_start():
    history = hp.Events(["2024-01-01", "2024-03-01"]).split(0.8123456789)[0]
    later = hp.Events(["2024-03-01"], start=history.calendar(history.end)[0], history=history)
    assert later.start == history.end


@pytest.mark.parametrize("first", ["03/15/2024 12:30 pm", "2024-03-15 12:30:00 PM"])
def test_a_twelve_hour_clock_is_read_from_any_first_row(first):
    events = hp.Events([first, first.replace("12:", "01:")], unit="hour")
    assert events.times.tolist() == [0, 1]
    assert events.calendar()[0].hour == 12


def test_centuries_of_history_fit():
    assert "1500-01-01" in repr(hp.Events(["1500-01-01", "1600-01-01"]))
    assert hp.Events(np.array(["1700-01-01", "2020-01-01"], "M8[ns]")).end == 116_877


def test_a_frame_of_jumps_is_matched_by_its_labels():
    events = hp.Events([1, 2], ["buy", "sell"], jumps=pd.DataFrame({"sell": [1, 2], "buy": [3, 4]}))
    assert events.jumps.tolist() == [[3, 1], [4, 2]]


def test_split_takes_a_date():
    first, second = hp.Events(["2024-01-01", "2024-01-05"]).split(at="2024-01-02 12:00")
    assert_allclose([first.end, second.start], 1.5)


def test_jumps_follow_their_rows_and_their_labels():
    events = hp.Events([2, 1], ["a", "b"], jumps=[[1, 2], [3, 4]])
    assert events.jumps.tolist() == [[3, 4], [1, 2]]
    assert events.split(0.5)[1].jumps.tolist() == [[1, 2]]
    assert Sequences(events, ("b", "a")).jumps.tolist() == [[4, 3], [2, 1]]
    frame = events.to_frame()
    read = hp.read_events(frame, time="time", type="type", jumps=["jump[a]", "jump[b]"])
    assert_array_equal(read.jumps, events.jumps)


def test_sequences_share_the_union_of_their_labels():
    empty = hp.Events([], start=0, end=1)
    sequences = Sequences([hp.Events([1, 2], ["c", "a"]), empty, hp.Events([1], ["b"])])
    assert sequences.labels == ("a", "b", "c")
    assert sequences.types.tolist() == [2, 0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hp.Events([1, np.nan]), r"missing at position 1 \(NaN"),
        (lambda: hp.Events([1, np.inf]), "infinite at position 1"),
        (lambda: hp.Events(["2024-01-01", "soon"]), "does not parse at position 1 .'soon'"),
        (lambda: hp.Events([1, 2], ["a", None]), "type is missing at position 1"),
        (lambda: hp.Events([1, 2], ["a"]), "2 times but 1 types"),
        (lambda: hp.Events([1, 2], ["a", "b"], labels=["a"]), "not among the labels.*'b'"),
        (lambda: hp.Events([1], ["a"], labels=["a", "a"]), "more than once"),
        (lambda: hp.Events([1], labels=["a", "b"]), "no types"),
        (lambda: hp.Events([1, 5, 7], end=4), r"2 events lie after end=4.0 \(the last at 7.0\)"),
        (lambda: hp.Events([1, 5], start=2), "1 event lies before start=2.0"),
        (lambda: hp.Events([1], start=3, end=0), "lies before start"),
        (lambda: hp.Events([1], end="2024-01-01"), "times are numbers"),
        (lambda: hp.Events([1], end=np.nan), "end=nan is not a time"),
        (lambda: hp.Events([1, 2], [0, 1], jumps=[1, 2]), r"shape \(2,\), but .* \(2, 2\)"),
        (lambda: hp.Events([1, 2], jumps=[1, -2]), r"negative or not finite at position 1 \(-2"),
        (lambda: hp.Events([1, 2], jumps=[np.nan, 2]), "negative or not finite at position 0"),
        (lambda: Sequences([hp.Events([1], jumps=[1]), hp.Events([1])]).jumps, "all or none"),
        (lambda: hp.Events(["2024-01-05"], end="2025"), "not a whole one"),
        (lambda: hp.Events(["2024-01-05 09:00"], end="16:00:00"), "not a whole one"),
        (
            lambda: hp.Events(
                ["2024-03-30T10:00+01:00", "2024-03-31T10:00+02:00"], end="2024-04-01"
            ),
            "several offsets",
        ),
        (lambda: hp.Events([1], sources=["a"]), "sources but no destinations"),
        (lambda: hp.Events([1], sources=["a"], destinations=[None]), "destination is missing"),
        (lambda: hp.Events([1], [0], sources=[0], destinations=[1]), "either types, or sources"),
        (lambda: hp.Events([]), "Pass start and end"),
        (lambda: hp.Events(np.ones((2, 2))), "one-dimensional"),
        (lambda: hp.Events([[1, 2], [3]]), "holds lists"),
        (lambda: hp.Events([1], unit="fortnight"), "Unknown unit"),
        (lambda: hp.Events([1, 2]).split(80), "between 0 and 1"),
        (lambda: hp.Events([1, 2]).split(at=3), "outside the window"),
        (lambda: hp.Events([5], start=4, history=hp.Events([1, 2])), "history ends at 2"),
        (lambda: Sequences([hp.Events([1], unit="s"), hp.Events([1], unit="h")]), "one unit"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
