"""Rounded times and tables of counts become the right intervals."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp


def read(text, **options):
    return hp.read_events(io.StringIO(text), time="date", **{"count": "cases"} | options)


def test_the_default_window_covers_the_last_interval():
    events = hp.Events([3, 1, 1], resolution=[0.5, 2, 0])
    assert (events.start, events.end) == (1, 3.5)
    assert_array_equal(events.resolution, [2, 0, 0.5])
    assert hp.Events(["2024-01-31", "2024-01-01"], resolution="1D").end == 31
    assert hp.Events([1, 2], resolution=0).resolution is None


def test_a_split_falls_on_a_border_and_an_interval_that_begins_there_goes_to_the_second_part():
    events = hp.Events([0, 4, 4, 5, 9], resolution=1)
    first, second = events.split(0.45)
    assert (first.end, len(first), len(second)) == (4, 1, 4)
    assert len(events.split(at=5)[0]) == 3
    with pytest.raises(ValueError, match=r"inside an interval\. Use 4"):
        events.split(at=4.5)


@pytest.mark.parametrize(
    ("dates", "days", "options"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-03"], [1, 1, 1], {}),
        (["2024-01-01", "2024-01-08", "2024-01-15"], [7, 7, 7], {}),
        (["2024-01-01", "2024-02-01", "2024-03-01"], [31, 29, 31], {}),
        (["2024-01-31", "2024-02-29", "2024-03-31"], [31, 29, 31], {}),
        (["2024-01", "2024-02", "2024-03"], [31, 29, 31], {}),
        (["2023-01-01", "2024-01-01", "2025-01-01"], [365, 366, 365], {}),
        (["2024-01-01 00:00", "2024-01-01 06:00", "2024-01-01 12:00"], [0.25] * 3, {}),
        (
            ["2024-03-30", "2024-03-31", "2024-04-01"],
            [1, 23 / 24, 1],
            {"timezone": "Europe/Berlin"},
        ),
        ([0.1, 0.2, 0.3], [0.1] * 3, {}),
    ],
)
def test_the_bins_follow_the_calendar(dates, days, options):
    events = read(pd.DataFrame({"date": dates, "cases": [2, 1, 3]}).to_csv(index=False), **options)
    assert_allclose(events.resolution, np.repeat(days, [2, 1, 3]))
    assert_allclose(np.diff(events._edges()), days)
    assert_array_equal(events._counts().ravel(), [2, 1, 3])


def test_zeros_at_the_ends_count_a_day_with_no_row_is_zero_and_an_empty_count_is_a_gap():
    events = read("date,cases\n1,0\n2,2\n3,\n4,1\n6,1\n7,0\n")
    assert (events.start, events.end, events.gaps) == (1, 8, {0: [(3, 4)]})
    assert_array_equal(events._counts().ravel(), [0, 2, np.nan, 1, 0, 1, 0])
    assert events._notes == ("1 of the table's bins have no row, and were read as zeros.",)


def test_a_long_table_and_a_wide_one_agree():
    wide = pd.DataFrame({"date": [1, 2, 3] * 2, "town": list("xxxyyy")})
    wide = wide.assign(flu=[1, 0, 2, 0, 0, 0], measles=[0, None, 1, 4, 0, 1])
    long = wide.melt(["date", "town"], var_name="kind", value_name="cases").sample(
        frac=1, random_state=0
    )
    one = hp.read_events(wide, time="date", count=["flu", "measles"], sequence="town")
    other = hp.read_events(long, time="date", count="cases", type="kind", sequence="town")
    for events in (one, other):
        assert events[0].labels == ("flu", "measles")
        assert_array_equal(events[0]._counts(), [[1, 0], [0, np.nan], [2, 1]])
        assert_array_equal(events[1]._counts(), [[0, 4], [0, 0], [0, 1]])


def test_the_resolution_of_each_event_survives_a_file(tmp_path):
    hp.Events([1, 2.5], resolution=[1, 0]).to_csv(tmp_path / "a.csv")
    assert_array_equal(
        hp.read_events(tmp_path / "a.csv", time="time", resolution="resolution").resolution, [1, 0]
    )


CUMULATIVE = "date,cases\n" + "".join(f"{k},{k * k}\n" for k in range(30))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,cases\n1,2\n2,-1\n", {}, "no whole number.*line 3"),
        ("date,cases\n1,2.5\n2,1\n", {}, "no whole number.*line 2"),
        ("date,cases\n1,2\n2,1\n2,3\n", {}, "comes twice.*line 4"),
        ("date,cases\n0,2\n7,1\n14,3\n16,1\n21,1\n28,1\n", {}, "out of step.*line 5"),
        (CUMULATIVE, {}, "cumulative.*line 31"),
        ("date,cases\n1,2\n2,1\n", {"end": 2.5}, "passes end.*line 3"),
        ("date,cases\n1,2\n2,1\n", {"gaps": [(1.8, 2)]}, "reaches into a gap.*line 2"),
        ("date,cases\n1,2\n2,1\n", {"gaps": [(1, 2)]}, "gap.*line 2"),
        ("date,cases\n1,2\n", {}, "Pass resolution"),
        ("date,cases\n1,2\n", {"resolution": -1}, "must be a length of time"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_evenly_spaced_rows_beside_whole_numbers_give_a_warning_that_names_count():
    table = pd.DataFrame({"date": pd.date_range("2024", periods=20), "id": range(20)})
    hp.read_events(table, time="date")
    with pytest.warns(hp.FitWarning, match="count='cases'"):
        hp.read_events(table.assign(cases=np.arange(20) % 3), time="date")
