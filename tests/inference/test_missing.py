import dataclasses
import functools
import json

import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hawkes_ppl as hp
from hawkes_ppl.analysis.residuals import residuals
from hawkes_ppl.cli import main
from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.observation.complete_data import initial
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from tests.oracles import linear as oracles
from tests.oracles.missing import known_problem

SHARED = hp.Hawkes(decay="shared")
PARAMS = {"baseline": [0.6, 0.3], "branching": np.array([[0.4, 0.1], [0.6, 0.2]]), "decay": 2.0}
KERNELS = {
    "exponential": (hp.Hawkes(), PARAMS | {"decay": [[2.0, 0.7], [1.0, 4.0]]}),
    "power-law": (
        hp.Hawkes("power-law", "target"),
        {
            "baseline": [0.6, 0.3],
            "branching": PARAMS["branching"],
            "scale": 0.4,
            "exponent": [2, 3],
        },
    ),
}
# Two sequences, with ties, and gaps that overlap between the types and touch the borders.
SMALL = [
    hp.Events([0.5, 2, 2, 2.4], [0, 1, 1, 0], start=0, end=3, gaps={0: [(1, 2.2)], 1: [(0, 1.5)]}),
    hp.Events([11.2], [1], start=10, end=12, labels=[0, 1], gaps={0: [(10, 11), (11.5, 12)]}),
]
OUTAGES = {0: [(k, k + 10) for k in range(5, 900, 30)], 1: [(k, k + 20) for k in range(0, 900, 60)]}


@functools.cache
def weighted_by_hand(kernel):
    """The evidence and mean counts of SMALL, from Poisson proposals and the exact likelihood."""
    params = KERNELS[kernel][1]
    rng = np.random.default_rng(0)
    found = []
    shape = {
        n: np.broadcast_to(np.reshape(x, (-1, 1)) if np.ndim(x) == 1 else x, (2, 2))
        for n, x in params.items()
    }
    for events in SMALL:
        size = 60_000
        room = 9
        times = []
        types = []
        real = []
        log_weight = 0
        for kind, (low, high) in ((k, gap) for k, gaps in events.gaps.items() for gap in gaps):
            count = np.minimum(rng.geometric(0.42, size) - 1, room)
            chance = np.where(count < room, 0.42, 1) * 0.58**count
            log_weight += (
                count * np.log(high - low)
                - np.log(chance)
                - np.cumsum(np.log(np.r_[1, 1 : room + 1]))[count]
            )
            times.append(rng.uniform(low, high, (size, room)))
            types += [kind] * room
            real.append(np.arange(room) < count[:, None])
        times = np.hstack([*times, np.tile(events.times, (size, 1))])
        real = np.hstack([*real, np.ones((size, len(events)), bool)])
        types = np.r_[types, events.types]

        def law(target, types=types):
            if kernel == "exponential":
                return stats.expon(scale=1 / shape["decay"][target, types])
            return stats.lomax(shape["exponent"][target, types] - 1, scale=0.4)

        for column, target in enumerate(types):
            rows = np.flatnonzero(real[:, column])
            lags = times[rows, column, None] - times[rows]
            parts = (
                real[rows] * (lags > 0) * params["branching"][target, types] * law(target).pdf(lags)
            )
            log_weight[rows] += np.log(params["baseline"][target] + parts.sum(axis=1))
        for target in range(2):
            spent = real * params["branching"][target, types] * law(target).cdf(events.end - times)
            log_weight -= spent.sum(axis=1) + params["baseline"][target] * (
                events.end - events.start
            )
        weights = np.exp(log_weight) / np.exp(log_weight).mean()
        counts = np.column_stack(
            [real[:, : -len(events)][:, types[: -len(events)] == k].sum(1) for k in (0, 1)]
        )
        means = weights @ counts / size
        terms = np.column_stack([weights, weights[:, None] * (counts - means)])
        found.append([np.r_[np.log(np.exp(log_weight).mean()), means], terms.var(axis=0) / size])
    values, variances = np.sum(found, axis=0)
    return values, np.sqrt(variances)


def mean_and_error(draws, chains, types=None):
    """Across independent chains."""
    counts = draws.counts if types is None else draws.counts[:, types].sum(axis=1, keepdims=True)
    weights = draws.weights.reshape(chains, -1, 1)
    means = (weights * counts.reshape(chains, -1, counts.shape[1])).sum(axis=1) / weights.sum(
        axis=1
    )
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(chains)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "mcmc", "importance"])
@pytest.mark.parametrize(
    "kernel", ["exponential", pytest.param("power-law", marks=pytest.mark.long)]
)
def test_imputed_counts_are_those_of_brute_force(kernel, method):
    expected, errors = weighted_by_hand(kernel)
    lengths = {"num_chains": 24, "num_samples": 150 if method == "mcmc" else 600, "num_warmup": 30}
    draws = hp.impute(*KERNELS[kernel], SMALL, method=method, **lengths)
    mean, error = mean_and_error(draws, 24)
    assert np.all(np.abs(mean - expected[1:]) < 4 * np.hypot(error, errors[1:]))
    assert draws.weights.sum() == pytest.approx(1)
    for draw in range(5):
        missing = draws.events(draw)
        complete = draws.completed(draw)
        assert_array_equal(Sequences(missing).counts, draws.counts[draw])
        for own, whole, seen in zip(missing, complete, SMALL, strict=True):
            assert len(own.hide(seen.gaps)) == 0
            assert_array_equal(whole.hide(seen.gaps).times, seen.times)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_particle_filter_gives_the_evidence_of_brute_force(kernel):
    expected, errors = weighted_by_hand(kernel)
    found = hp.log_likelihood(*KERNELS[kernel], SMALL, num_particles=2048)
    assert abs(found - expected[0]) < 4 * np.hypot(found.standard_error, errors[0])
    assert found.standard_error < 0.02


@pytest.mark.long
@pytest.mark.parametrize("method", ["gibbs", "mcmc"])
def test_the_graph_problem_has_its_known_answer(method, data_folder):
    problem, types, expected = known_problem(data_folder, "graph100-exponential")
    lengths = {"num_chains": 12, "num_warmup": 60, "num_samples": 400}
    mean, error = mean_and_error(hp.impute(*problem, method=method, **lengths), 12, types)
    assert abs(mean - expected) < 4 * error < 0.05 * expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains mix slowly")
@pytest.mark.parametrize("method", ["gibbs", "mcmc", "importance"])
def test_a_buffer_that_overflows_is_enlarged_and_gives_the_same_draws(method, monkeypatch):
    def draw():
        lengths = {"num_chains": 2, "num_samples": 64, "num_warmup": 0}
        return hp.impute(*KERNELS["exponential"], SMALL, method=method, **lengths)

    monkeypatch.setattr(initial, "initial_ancestors", lambda *given: initial.NOTHING)
    roomy = draw()
    monkeypatch.setattr(
        initial, "buffer_for", lambda *given: Buffer.holding(*initial.NOTHING, 10, 40)
    )
    tight = draw()
    assert roomy.counts.sum(axis=1).max() > 10
    assert_array_equal(tight.counts, roomy.counts)
    assert_allclose(tight.events(-1)[0].times, roomy.events(-1)[0].times, rtol=1e-12)


@pytest.mark.long
def test_the_imputer_runs_in_blackjax_in_float32_and_lowers_for_cuda():
    algorithm = hp.inference.imputer(*KERNELS["exponential"], SMALL, capacity=64)
    _, (states, info) = run_inference_algorithm(
        jax.random.key(0), algorithm, 4000, algorithm.init(None)
    )
    assert states.position.time.dtype == np.float32
    assert not info["overflow"].any()
    expected, errors = weighted_by_hand("exponential")
    mean, error = oracles.mean_and_error(
        np.sum(np.asarray(states.position.type) == 0, axis=1)[None]
    )
    assert abs(mean - expected[1]) < 4 * np.hypot(error, errors[1])
    lowered = jax.export.export(jax.jit(algorithm.step), platforms=["cuda"])
    assert "callback" not in lowered(jax.random.key(0), algorithm.init(None)).mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "mcmc", "importance"])
def test_an_event_that_nothing_could_cause_is_an_error(method):
    model, params = KERNELS["exponential"]
    params = params | {"baseline": [0.0, 0.3], "branching": [[0.4, 0], [0.6, 0.2]]}
    with pytest.raises(ValueError, match="no intensity in any draw"):
        hp.impute(model, params, SMALL, method=method, num_samples=32, num_warmup=10)


@pytest.fixture(scope="module")
def patchy():
    """A third of each type's window is hidden."""
    return hp.simulate(SHARED, PARAMS, end=900).hide(OUTAGES)


@pytest.mark.slow
def test_importance_weights_that_collapse_warn(patchy):
    with pytest.warns(hp.FitWarning, match="collapsed"):
        draws = hp.impute(SHARED, PARAMS, patchy, method="importance", num_samples=64)
    assert draws.ess < 6


@pytest.mark.slow
def test_residuals_across_gaps_are_uniform_and_held_out_scores_add_up(patchy):
    found = residuals(
        SHARED, SHARED._parameter_space(Sequences(patchy)).resolve(PARAMS), Sequences(patchy), 0, 64
    )
    assert found.summary()["ks_p_value"].min() > 0.001
    assert found.standard_errors.max() > 0
    parts = [
        hp.log_likelihood(SHARED, PARAMS, e, num_particles=64)
        for e in (patchy, *patchy.split(at=40))
    ]
    error = np.linalg.norm([part.standard_error for part in parts])
    assert abs(parts[0] - parts[1] - parts[2]) < 4 * error


@pytest.mark.long
def test_gibbs_and_mcem_recover_what_ignoring_the_gaps_gets_wrong(patchy, tmp_path):
    with pytest.warns(hp.FitWarning, match="R-hat|effective draws"):  # a short run
        fit = hp.fit(SHARED, patchy, num_chains=2, num_warmup=200, num_samples=500)
    noisy = hp.fit(SHARED, patchy, method="mcem", num_steps=150, num_samples=4)
    blind = hp.fit(SHARED, hp.Events(patchy.times, patchy.types, start=0, end=900), method="mle")

    def worst(other):
        return max(
            np.max(abs(other.params[n] - PARAMS[n]) / fit.standard_errors[n]) for n in PARAMS
        )

    assert fit.method == "gibbs"
    assert max(worst(fit), worst(noisy)) < 3.5 < 5 < worst(blind)
    fit.save(tmp_path / "fit.nc")
    assert hp.load(tmp_path / "fit.nc").events.gaps == patchy.gaps
    shrunk = hp.fit(SHARED, patchy, method="mcem", num_steps=150, num_samples=4, penalty=300)
    assert shrunk.params["branching"].sum() < noisy.params["branching"].sum() - 0.2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:R-hat|There are only")
def test_hidden_types_are_labelled_marked_and_diagnosed_by_what_is_identified():
    model = hp.Hawkes(decay="shared", hidden=2)
    branching = np.zeros((4, 4))
    branching[:2, 2] = 1.5
    truth = {"baseline": [0.1, 0.1, 0.3, 0.01], "branching": branching, "decay": 5.0}
    events = hp.simulate(model, truth, end=150, labels=["a", "b"])
    assert events.labels == ("a", "b")
    fit = hp.fit(model, events, num_chains=2, num_warmup=100, num_samples=200)
    assert fit.idata.posterior["source"].values.tolist() == ["a", "b", "hidden 1", "hidden 2"]
    assert not fit.summary().index.str.contains("hidden [12]").any()
    assert "rate_from_hidden[target=a]" in fit.summary().index
    assert fit.params["decay"] in fit.draws["decay"]
    assert list(dict(fit.network().nodes(data="hidden")).values()) == [False, False, True, True]


@pytest.mark.long
def test_without_gaps_mcem_nears_the_maximum_likelihood(two_types):
    best = hp.fit(SHARED, two_types, method="mle")
    noisy = hp.fit(SHARED, two_types, method="mcem", num_steps=200, num_samples=3)
    assert all(
        np.all(abs(noisy.params[n] - best.params[n]) < best.standard_errors[n] / 2) for n in PARAMS
    )


def test_a_network_has_the_strong_links_and_their_communities():
    branching = np.kron(np.eye(2), np.full((3, 3), 0.2)) + 0.005
    branching[0, 5] = 0.05
    graph = hp.network(
        SHARED, {"baseline": 1, "branching": branching, "decay": 1}, labels=list("abcdef")
    )
    assert graph.number_of_edges() == 19
    assert graph["f"]["a"]["weight"] == 0.05
    communities = [number for _, number in graph.nodes(data="community")]
    assert communities in ([0, 0, 0, 1, 1, 1], [1, 1, 1, 0, 0, 0])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:mcem was still moving")
def test_the_command_takes_gaps_from_a_second_table(patchy, tmp_path, capsys):
    patchy.to_frame().to_csv(tmp_path / "events.csv")
    rows = [f"{kind},{low},{high}" for kind, gaps in OUTAGES.items() for low, high in gaps]
    (tmp_path / "gaps.csv").write_text("\n".join(["type,from,to", *rows]))
    command = ["fit", str(tmp_path / "events.csv"), "--gaps", str(tmp_path / "gaps.csv"), "--json"]
    command += ["--time=time", "--type=type", "--decay=shared", "--start=0", "--end=900"]
    assert main([*command, "--method=mle"]) == 2
    assert "Use method='gibbs' or 'mcem'" in capsys.readouterr().err
    assert main([*command, "--method=mcem", "--num-steps=40", "--num-samples=4"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["log_likelihood_standard_error"] > 0
    assert_allclose(result["params"]["branching"], PARAMS["branching"], atol=0.15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        *(
            (lambda e, m=m: hp.fit(SHARED, e, method=m), "Use method='gibbs' or 'mcem'")
            for m in ("nuts", "mle", "em", "adam")
        ),
        (lambda e: hp.fit(hp.MarkedHawkes(), e), "No model has both latent jumps and gaps"),
        (lambda e: hp.fit(hp.SwitchingHawkes(), e), "would take for intervals with no events"),
        (lambda e: hp.intensity(SHARED, PARAMS, e, [1.0]), "hp.impute"),
        (lambda e: SHARED.distribution(PARAMS, e), "not observed"),
        (lambda e: hp.fit(SHARED, e.split(0.5)[1]), "scored but not fitted"),
        (lambda e: hp.fit(SHARED, e.hide([(-1, 9)]).split(at=9)[1]), "scored but not fitted"),
        (lambda e: hp.log_likelihood(SHARED, PARAMS | {"branching": 3.0}, e), "explode"),
        (lambda e: hp.impute(SHARED, PARAMS, hp.Events([0, 1], [0, 1])), "Nothing is missing"),
        (lambda e: hp.impute(SHARED, PARAMS | {"branching": 3.0}, e), "explode.*radius.* is 6"),
        (lambda e: hp.impute(SHARED, PARAMS, e, method="mcmc", kappa=0), "kappa must be"),
        (lambda e: hp.impute(dataclasses.replace(SHARED, hidden=1), PARAMS, e), r"shape \(3,\)"),
    ],
)
def test_nothing_takes_a_gap_for_silence_and_bad_input_names_its_cause(call, cause, patchy):
    with pytest.raises(ValueError, match=cause):
        call(patchy)


def test_the_three_moves_run_on_thousands_of_events():
    events = hp.Events(np.arange(5000.0), gaps=[(0, 1)])
    params = {"baseline": 1.0, "branching": 0.1, "decay": 1.0}
    algorithm = hp.inference.imputer(hp.Hawkes(), params, events, method="mcmc")
    missing = algorithm.init(None).position
    assert len(missing.time) > 4096
    assert np.all(np.asarray(missing.time)[np.asarray(missing.type) >= 0] < 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat:hawkes_ppl.FitWarning")
@pytest.mark.long
def test_the_joint_sampler_finds_a_hidden_common_cause():
    branching = np.zeros((4, 4))
    branching[:3, 3] = 1.5
    truth = {"baseline": [0.2, 0.2, 0.2, 0.25], "branching": branching, "decay": 4.0}
    model = hp.Hawkes(decay="shared", hidden=1, mask=branching > 0)
    events = hp.simulate(model, truth, end=400, seed=1)
    fit = hp.fit(model, events, num_chains=2, num_warmup=4000, num_samples=4000)
    for name, value in truth.items():
        draws = fit.draws[name]  # each chain by itself, so that their differences excuse nothing
        assert np.all(abs(draws.mean(axis=1) - value) <= 4 * draws.std(axis=1))
