"""Link probabilities and the selection of links, on draws that are made to have known shares."""

import io
import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp
from hawkes_ppl.analysis.link_selection import select_links
from hawkes_ppl.cli import main
from hawkes_ppl.report import words
from tests.zoo import LINEAR, fit_at, true_fit

SPARSE = hp.Hawkes(links="sparse")
SHARES = np.array([[1.0, 0.0, 0.5], [0.95, 0.2, 0.0], [0.0, 0.7, 0.9]])
SIZES = np.array([[0.005, 0.3, 0.1], [0.4, 0.1, 0.3], [0.3, 0.2, 0.3]])
BY_PROBABILITY = ["aa", "ab", "cc", "bc", "ca", "bb"]  # source, then target


def sparse_fit(shares=SHARES):
    common = {"baseline": 0.5, "decay": 2.0}
    events = hp.simulate(hp.Hawkes(), common | {"branching": SIZES}, end=60, labels=list("abc"))
    draws = [
        common | {"branching": SIZES * (k + 0.5 < 20 * shares), "link_density": 0.3 + k / 50}
        for k in range(20)
    ]
    return fit_at(SPARSE, draws, events)


@pytest.fixture(scope="module")
def fit():
    return sparse_fit()


def links(graph):
    return {source + target for source, target in graph.edges}


def test_a_probability_is_the_share_of_draws_with_the_link(fit):
    assert_array_equal(fit.link_probabilities, SHARES)
    assert "4 of 9 with a probability over one half" in repr(fit)


def test_an_absent_links_decay_is_left_out_of_its_estimate(fit):
    absent = {"baseline": 1, "branching": 0, "decay": 900}
    present = {"baseline": 0.4, "branching": 0.3 * np.eye(3), "decay": 3}
    params = fit_at(SPARSE, [absent, present, present], fit.events).params
    assert_allclose(params["decay"], np.where(np.eye(3), 3, 302))
    assert_allclose(params["branching"], 0.2 * np.eye(3))
    assert_allclose(params["baseline"], 0.6)


def test_the_kernels_and_the_sentences_are_those_of_the_probable_links(fit):
    shown = hp.plot.kernels(fit, ax=Figure().subplots()).get_legend_handles_labels()[1]
    assert {label.replace(" → ", "") for label in shown} == set(BY_PROBABILITY[:4])
    lines = words.links(fit)
    assert len(lines) == 4
    assert "“a” events directly cause “b” events is 95%. If they do, each causes 0.4 " in lines[0]


def test_by_default_the_links_over_one_half_are_selected_however_weak(fit):
    graph = fit.network()
    assert links(graph) == set(BY_PROBABILITY[:4])
    assert graph.edges["a", "b"] == pytest.approx(
        {"weight": 0.38, "probability": 0.95, "lower": 0.4 * 0.475, "upper": 0.4}
    )


# The running means of the probabilities of absence are 0, 0.025, 0.05, 0.1125, 0.19 and 0.29.
@pytest.mark.parametrize(
    ("rate", "count"), [(0, 1), (0.025, 2), (0.049, 2), (0.05, 3), (0.2, 5), (0.3, 6), (1, 6)]
)
def test_a_rate_selects_the_largest_set_within_it(fit, rate, count):
    assert links(fit.network(false_discovery_rate=rate)) == set(BY_PROBABILITY[:count])


def test_the_rate_holds_among_the_links_above_a_threshold(fit):
    assert links(fit.network(threshold=0.01)) == {"ab", "cc", "bc"}
    # Without the certain link, "ab" and "cc" together have a rate of 0.075.
    assert links(fit.network(threshold=0.01, false_discovery_rate=0.05)) == {"ab"}


def test_among_equally_probable_links_the_stronger_is_selected():
    probabilities = np.array([[1, 0.8], [0.8, 0]])
    sizes = np.array([[0.1, 0.1], [0.2, 0]])
    assert select_links(probabilities, sizes, 0.1).tolist() == [[True, False], [True, False]]


@pytest.mark.parametrize("rate", [-0.1, 5, np.nan, "0.05", True, [0.05]])
def test_a_bad_rate_is_refused(fit, rate):
    with pytest.raises(ValueError, match="false_discovery_rate must be a number from 0 to 1"):
        fit.network(false_discovery_rate=rate)


@pytest.mark.parametrize("model", [hp.Hawkes(), SPARSE])
def test_a_dense_fit_or_an_optimisers_names_the_remedy(model, tmp_path):
    events = true_fit("exponential").events
    other = fit_at(model, LINEAR if model is SPARSE else [LINEAR], events)
    for call in (
        lambda: other.link_probabilities,
        lambda: other.network(false_discovery_rate=0.1),
        lambda: hp.plot.link_probabilities(other),
        lambda: other.report(tmp_path / "fit.html", false_discovery_rate=0.1),
    ):
        with pytest.raises(ValueError, match='links="sparse"'):
            call()
    assert other.network().edges[0, 1]["weight"] == 0.3
    assert "probability" not in other.network().edges[0, 1]


def test_the_picture_shows_the_probabilities_and_outlines_the_selection(fit):
    ax = hp.plot.link_probabilities(fit, false_discovery_rate=0.05, ax=Figure().subplots())
    assert_array_equal(ax.images[0].get_array(), SHARES)
    centres = [path.vertices[:4].mean(axis=0) for path in ax.collections[0].get_paths()]
    assert_allclose(centres, [(0, 0), (0, 1), (2, 2)], atol=1e-12)


def test_a_more_probable_arrow_is_darker(fit):
    ax = hp.plot.network(fit, false_discovery_rate=0.2, ax=Figure().subplots())
    lightness = [sum(arrow.get_edgecolor()[:3]) for arrow in ax.patches]
    assert len(lightness) == 3
    assert lightness[0] < lightness[1] < lightness[2]  # a → b, b → c, c → a


@pytest.mark.parametrize("name", ["link_probabilities", "network", "branching", "kernels"])
def test_a_fit_with_no_link_in_any_draw_is_drawn(name):
    ax = Figure().subplots()
    assert getattr(hp.plot, name)(sparse_fit(0 * SHARES), ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.slow
def test_with_no_link_in_any_draw_the_answers_are_those_of_a_poisson_process(tmp_path):
    empty = sparse_fit(0 * SHARES)
    assert empty.log_likelihood() == pytest.approx(len(empty.events) * np.log(0.5) - 1.5 * 60)
    assert_array_equal(empty.attribution().background, 1)
    assert not empty.influence().to_numpy().any()
    assert empty.forecast(10).counts.mean() == pytest.approx(5, abs=4 * np.sqrt(5 / 3000))
    assert_array_equal(empty.total_effects()["median"], np.eye(3).ravel())
    empty.report(tmp_path / "fit.html")
    assert "0 of the 9 links are selected" in (tmp_path / "fit.html").read_text("utf-8")


@pytest.mark.slow
def test_a_saved_fit_is_reported_at_a_rate_from_the_command_line(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(hp.load(tmp_path / "fit.nc").link_probabilities, SHARES)
    assert main(["report", str(tmp_path / "fit.nc"), "--false-discovery-rate", "0.05"]) == 0
    text = (tmp_path / "fit.html").read_text("utf-8").split("Which links exist?")[1]
    assert "3 of the 9 links are selected at a false discovery rate of 5%" in text
    assert "real links that are left out is 1.4" in text
    assert "a → b" in text
    assert "b → c" not in text


def test_the_json_has_the_probabilities(fit, tmp_path, monkeypatch, capsys):
    fit.events.to_csv(tmp_path / "events.csv")
    monkeypatch.setattr(hp, "fit", lambda *arguments, **options: fit)
    options = ["--time", "time", "--type", "type", "--links", "sparse", "--json"]
    assert main(["fit", str(tmp_path / "events.csv"), *options]) == 0
    assert json.loads(capsys.readouterr().out)["link_probabilities"] == SHARES.tolist()
