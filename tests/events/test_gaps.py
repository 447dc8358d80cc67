import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp


def test_gaps_are_merged_cut_to_the_window_and_open_at_their_ends():
    gaps = {"a": [(3, 5), (-9, 1), (2, 4), (5, 6), (7, 7)], "b": [(8, np.inf)]}
    events = hp.Events([1, 3, 5, 9], ["a", "b", "a", "a"], start=0, gaps=gaps)
    assert events.gaps == {"a": [(0, 1), (2, 5), (5, 6)], "b": [(8, 9)]}
    first, second = events.split(at=4)
    assert first.gaps == {"a": [(0, 1), (2, 4)]}
    assert second.gaps == {"a": [(4, 5), (5, 6)], "b": [(8, 9)]}


def test_gaps_take_dates_and_follow_their_labels():
    outage = {"b": [("2024-01-02", "2024-01-03 12:00")]}
    events = hp.Events(["2024-01-01", "2024-01-05"], ["b", "b"], gaps=outage)
    both = hp.models.Sequences([events, hp.Events([0, 1], ["a", "a"])])
    assert both.items[0].gaps == {"b": [(1, 2.5)]}
    assert both.exposures.tolist() == [5, 3.5]


def test_a_table_gives_gaps_by_type_and_by_sequence(tmp_path):
    (tmp_path / "events.csv").write_text("t,kind,day\n0,1,x\n9,2,x\n0,1,y\n9,2,y\n")
    (tmp_path / "gaps.csv").write_text("Type,From,To,day\n2,1,3,x\n1,4,5,y\n")
    read = {"path_or_frame": tmp_path / "events.csv", "time": "t", "type": "kind"}
    assert hp.read_events(**read, gaps=tmp_path / "gaps.csv").gaps == {1: [(4, 5)], 2: [(1, 3)]}
    days = hp.read_events(**read, sequence="day", gaps=tmp_path / "gaps.csv")
    assert [day.gaps for day in days] == [{2: [(1, 3)]}, {1: [(4, 5)]}]
    every = pd.DataFrame({"from": [1], "to": [2]})
    assert hp.read_events(**read, gaps=every).gaps == {1: [(1, 2)], 2: [(1, 2)]}
    for text, cause in (
        ("type,from,to\n1,1,2\n2,5,4\n", "ends before it starts at line 3"),
        ("type,from,to\n,1,2\n", "type is missing at line 2"),
        ("sensor,from,to\n1,1,2\n", "Name the one with the labels 'type'"),
        ("type,start,to\n1,1,2\n", "no column 'from'"),
    ):
        (tmp_path / "gaps.csv").write_text(text)
        with pytest.raises(ValueError, match=cause):
            hp.read_events(**read, gaps=tmp_path / "gaps.csv")


@pytest.mark.parametrize(
    ("gaps", "cause"),
    [
        ({"a": [(0.5, 2)]}, r"1 observed event lies inside a gap.*'a' at 1\.0"),
        ({"a": [(3, 2)]}, "ends at 2, before it starts at 3"),
        ({"c": [(2, 3)]}, "'c', which is not among the labels"),
        ({"a": (2, 3)}, r"list of \(from, to\)"),
        ({"a": [(2, np.nan)]}, "not a time"),
    ],
)
def test_bad_gaps_name_their_cause(gaps, cause):
    with pytest.raises(ValueError, match=cause):
        hp.Events([1, 4], ["a", "b"], gaps=gaps)


def test_a_gap_of_all_types_holds_for_those_that_a_sequence_lacks():
    items = [hp.Events([1, 9], kinds, gaps=[(2, 8)]) for kinds in (["a", "b"], ["a", "a"])]
    items += [
        hp.Events([], start=0, end=9, gaps=[(2, 8)]),
        hp.Events([], start=0, end=9).hide([(2, 8)]),
    ]
    assert [e.gaps for e in hp.models.Sequences(items)] == [{"a": [(2, 8)], "b": [(2, 8)]}] * 4


def test_a_table_of_gaps_may_call_its_sequences_sequence_but_nothing_unknown():
    log = {"t": [1, 9, 1, 9], "s": [1, 1, 2, 2]}
    gaps = pd.DataFrame({"from": [2], "to": [8]})
    found = hp.read_events(log, time="t", sequence="s", gaps=gaps.assign(sequence=1))
    assert [events.gaps for events in found] == [{0: [(2, 8)]}, {}]
    with pytest.raises(ValueError, match="Name the one with the labels 'sequence'"):
        hp.read_events(log, time="t", sequence="s", gaps=gaps.assign(day=1))
    with pytest.raises(ValueError, match="dates, but the gaps' are not"):
        hp.read_events({"t": ["2024-01-01", "2024-02-01"]}, time="t", gaps=gaps + 45_290)
