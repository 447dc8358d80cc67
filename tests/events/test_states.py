import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp


def test_states_follow_their_events_through_sorting_and_splitting():
    events = hp.Events([3, 1, 2], states=["calm", "wild", "busy"], start=0, end=4)
    assert events.to_frame()["state"].tolist() == ["wild", "busy", "calm"]
    assert events.state_labels[events.initial_state] == "wild"
    for cut, state in ((0.5, "wild"), (2, "busy"), (3.5, "calm")):
        assert events.state_labels[events.split(at=cut)[1].initial_state] == state


def test_newer_events_start_in_the_historys_last_state_and_may_add_states():
    past = hp.Events([1, 2], states=["b", "c"], initial_state="a")
    events = hp.Events([3], states=["0"], history=past)
    assert (events.state_labels, events.initial_state) == (("a", "b", "c", "0"), 2)


def test_bins_are_closed_below_and_keep_their_order_and_empty_members():
    events = hp.Events([1, 2, 3], states=hp.bin_states([4.0, 3.9, 11], [4, 6, 10]))
    assert events.state_labels == ("< 4", "4 to 6", "6 to 10", ">= 10")
    assert events.states.tolist() == [1, 0, 3]
    assert hp.bin_states([0] * 6 + [1, 2], 2).codes.tolist() == [0] * 6 + [1, 1]
    assert (
        pd.Series(hp.bin_states(np.arange(90), 3, labels=["low", "mid", "high"]))
        .value_counts()
        .tolist()
        == [30] * 3
    )


def test_a_file_gives_states_bins_and_an_initial_state_for_each_sequence(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("t,day,size,state\n1,mon,3.5,0\n2,mon,4.5,1\n1,tue,5,1\n2,tue,,\n")
    with pytest.raises(ValueError, match="state is missing at line 5"):
        hp.read_events(path, time="t", state="state")
    with pytest.raises(ValueError, match="state is not a number at line 5"):
        hp.read_events(path, time="t", state="size", state_bins=[4])
    path.write_text(path.read_text().removesuffix("2,tue,,\n"))
    assert hp.read_events(path, time="t", state="state", initial_state="1").initial_state == 1
    options = {"state_bins": [4], "sequence": "day", "initial_state": {"mon": ">= 4", "tue": None}}
    days = hp.read_events(path, time="t", state="size", **options)
    assert [(day.initial_state, day.states.tolist()) for day in days] == [(1, [0, 1]), (1, [1])]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hp.Events([1, 2], states=[0, None]), "state is missing at position 1"),
        (lambda: hp.Events([1, 2], states=[0]), "2 times but 1 states"),
        (lambda: hp.Events([1], states=[2], state_labels=[0, 1]), "leave state_labels out"),
        (lambda: hp.Events([1], initial_state=0), "have no states"),
        (lambda: hp.Events([2], history=hp.Events([1], states=[0])), "have no states"),
        (
            lambda: hp.Events([2], states=[0], initial_state=0, history=hp.Events([1], states=[1])),
            "history ends in the state 1",
        ),
        (lambda: hp.bin_states([1, 2], [3, 3]), "rising"),
        (lambda: hp.bin_states([1, 2], 4.5), "give edges as a list"),
    ],
)
def test_bad_states_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
