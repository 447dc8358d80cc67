from itertools import islice

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import hawkes_ppl as hp
from hawkes_ppl.cli import main
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.optimise.em import em_path
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.raw_values import Above
from tests.models.test_graph import small_graph
from tests.oracles import graph as oracle

# The two graphs of the paper's section 5.1.
MAIN = hp.GraphHawkes("hawkes", None, edge_start="zero", self_loops=True)
PAIR = hp.GraphHawkes(None, "hawkes", 1, "zero", self_loops=True)
TRUTH = {
    MAIN: {"source_baseline": [0.01, 0.05], "source_jump": [0.2, 0.15], "source_decay": 1}
    | {
        "destination_baseline": [0.07, 0.03],
        "destination_jump": [0.1, 0.25],
        "destination_decay": 1,
    },
    PAIR: {"pair_source_baseline": [[0.1], [0.5]], "pair_destination_baseline": [[0.1], [0.3]]}
    | {"pair_source_jump": [[0.6], [0.4]], "pair_destination_jump": [[0.5], [0.25]]}
    | {"pair_source_decay": 1, "pair_destination_decay": 1},
}


@pytest.mark.long
@pytest.mark.parametrize("model", [MAIN, pytest.param(PAIR, marks=pytest.mark.long)])
def test_em_reaches_adams_optimum_on_the_graphs_of_the_paper(model):
    events = hp.simulate(model, TRUTH[model], num_events=3000)
    em, adam = (hp.fit(model, events, method=name).log_likelihood() for name in ("em", "adam"))
    assert em == pytest.approx(adam, abs=0.01)
    assert em > hp.log_likelihood(model, TRUTH[model], events)


@pytest.mark.parametrize(
    "model",
    [
        hp.GraphHawkes("hawkes", "markov", 2, "first-event", directed=False, self_loops=True),
        pytest.param(hp.GraphHawkes("markov", "hawkes", 2, "zero"), marks=pytest.mark.long),
        pytest.param(hp.GraphHawkes(rank=2, bipartite=True), marks=pytest.mark.long),
    ],
)
def test_em_never_lowers_the_likelihood_and_keeps_jumps_below_decays(model, float64):
    sequences = Sequences([small_graph(model), small_graph(model, 1).split(at=1.0)[1]])
    problem = Problem.of(model, sequences)
    path = list(islice(em_path(problem, problem.starts()[0]), 60))
    values = [terms.sum() for _, terms in path]
    params = problem.layout.unflatten(path[-1][0])
    assert np.diff(values).min() > -1e-9
    assert values[-1] > values[0] + 5
    assert values[-1] == pytest.approx(hp.log_likelihood(model, params, sequences.items))
    assert all(np.all(params[x.smaller] < params[x.name]) for x in problem.layout.those(Above))


@pytest.mark.filterwarnings("ignore:A baseline that varies slowly")  # the simulated rate explodes
def test_a_fixed_decay_still_bounds_its_jump():
    model = hp.GraphHawkes("hawkes", None, directed=False, fixed={"source_decay": 1.0})
    truth = {"source_baseline": 0.5, "source_jump": [1.3, 0.0]}
    fit = hp.fit(model, hp.simulate(model, truth, num_events=300))
    assert np.all(fit.params["source_decay"] == 1)
    assert np.all(fit.params["source_jump"] < 1)
    assert fit.params["source_jump"].sum() > 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A baseline that varies slowly")  # the mail grows over the years
def test_enron_by_adam_in_seconds_and_in_days(emails):
    train, test = emails.split(at=1_007_164_800)
    fit = hp.fit(hp.GraphHawkes(), train, method="adam")
    assert fit.log_likelihood() >= -434_600
    assert fit.residuals().ks <= 0.08
    assert fit.residuals(test).ks <= 0.095
    nodes = {"sources": train.sources, "destinations": train.destinations, "labels": train.labels}
    days = hp.fit(
        hp.GraphHawkes(),
        hp.Events(train.times / 86_400, **nodes, end=train.end / 86_400),
        method="adam",
    )
    shifted = days.log_likelihood() - len(train) * np.log(86_400)
    assert shifted == pytest.approx(fit.log_likelihood(), rel=1e-8)


@pytest.mark.long
def test_nuts_and_svi_cover_the_identified_truth():
    events = hp.simulate(MAIN, TRUTH[MAIN], num_events=1500)
    fit = hp.fit(MAIN, events, num_samples=2000, method="nuts", target_accept=0.95)
    table = fit.summary()
    truth = {"baseline[source=0, destination=1]": 0.04, "source_jump[node=0]": 0.2}
    for name, value in truth.items():
        assert abs(table.loc[name, "mean"] - value) < 4 * table.loc[name, "sd"]
    best = np.unravel_index(fit.sample_stats["lp"].argmax(), (4, 2000))
    assert_allclose(fit.params["source_jump"], fit.draws["source_jump"][best])
    assert np.all(fit.draws["source_jump"] < fit.draws["source_decay"])

    guide = AutoNormal(MAIN, init_loc_fn=numpyro.infer.init_to_median)
    svi = SVI(MAIN, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    found = guide.median(svi.run(jax.random.key(0), 2500, events, progress_bar=False).params)
    spread = fit.standard_errors["source_jump"]
    assert np.all(np.abs(found["source_jump"] - fit.draws["source_jump"].mean((0, 1))) < 2 * spread)


@pytest.mark.long
def test_nuts_on_a_graph_is_calibrated():
    laws = {"baseline": dist.Gamma(8, 40), "jump": dist.Gamma(8, 30), "decay": dist.Gamma(8, 8)}
    priors = {f"source_{part}": law for part, law in laws.items()}
    model = hp.GraphHawkes("hawkes", None, edge_start="zero", directed=False, priors=priors)
    options = {"labels": range(2), "end": 25, "thin": 3, "num_warmup": 100, "max_events": 60}
    assert hp.calibrate(model, method="nuts", **options).uniform


@pytest.fixture(scope="module")
def logs():
    """A week of a small network, and the next two days with a burst and a host never seen."""
    model = hp.GraphHawkes(rank=2)
    hosts = [f"10.0.0.{k}" for k in range(6)]
    edges = [(hosts[k], hosts[(k + step) % 6]) for k in range(6) for step in (1, 2)]
    window = {"start": "2024-05-01", "end": "2024-05-10", "unit": "hour"}
    log = hp.simulate(model, oracle.random_params(model, 6), edges=edges, **window).to_frame()
    burst = pd.Timestamp("2024-05-09 03:00") + pd.to_timedelta(np.arange(6) * 5, "ms")
    burst = pd.DataFrame({"time": burst, "source": hosts[0], "destination": hosts[4]})
    stranger = pd.DataFrame(
        {"time": [burst["time"][0]], "source": "guest", "destination": hosts[1]}
    )
    early = log["time"] < "2024-05-08"
    return log[early], pd.concat([log[~early], burst, stranger])


COLUMNS = {"time": "time", "source": "source", "destination": "destination"}


@pytest.mark.long
def test_a_burst_on_a_new_edge_tops_the_table_in_python_and_from_the_command(
    logs, tmp_path, capsys
):
    train = hp.read_events(logs[0], **COLUMNS)
    fit = hp.fit(hp.GraphHawkes(rank=2), train, method="adam")
    test = hp.read_events(logs[1], **COLUMNS, history=train)
    table = fit.score(test)
    top = table.head(5)
    assert (top["destination"] == "10.0.0.4").all()
    assert top["new_edge"].all()
    assert (top["time"].dt.strftime("%d %H:%M") == "09 03:00").all()
    assert table["new_edge"].sum() == 7
    assert_allclose(table.sort_index()["p_late"], fit.residuals(test).p_values)

    typical = {name: np.r_[x, [np.median(x, axis=0)]] for name, x in fit.params.items()}
    assert fit.log_likelihood(test) == pytest.approx(hp.log_likelihood(fit.model, typical, test))

    old, new, saved, out = (
        str(tmp_path / name) for name in ("old.csv", "new.csv", "fit.nc", "out.csv")
    )
    logs[0].to_csv(old)
    logs[1].to_csv(new)
    options = [f"--{name}={name}" for name in COLUMNS]
    model = ["--model=graph", "--rank=2", "--method=adam"]
    assert main(["fit", old, *model, "--out", saved, "--json", *options]) == 0
    assert main(["score", saved, new, "--out", out, "--top=20", *options]) == 0
    assert_allclose(pd.read_csv(out)["p_early"], table["p_early"][:20], rtol=1e-6)
    assert main(["score", saved, new, "--out", out, "--anomalies", *options]) == 0
    assert_allclose(pd.read_csv(out)["p_value"], fit.anomalies(test)["p_value"])
    ranked = pd.read_csv(out)
    assert ranked["new_node"].tolist() == [
        source not in set(logs[0]["source"]) or destination not in set(logs[0]["destination"])
        for source, destination in zip(ranked["source"], ranked["destination"], strict=True)
    ]
    assert ranked["new_node"].any()
    assert main(["score", saved, old, *options]) == 2
    assert "--independent" in capsys.readouterr().err
    assert main(["score", saved, old, "--independent", "--out", out, *options]) == 0
    assert not pd.read_csv(out)["new_edge"].any()


def test_a_duplicate_row_is_as_early_as_the_clock_can_show():
    model = hp.GraphHawkes("poisson", None, directed=False)
    events = hp.Events([10, 10, 11, 40], sources=[0] * 4, destinations=[1] * 4, start=0)
    table = hp.fit(model, events, method="adam").score().sort_index()
    assert_allclose(table["p_early"], -np.expm1(-0.1 * np.array([11, 1, 2, 30])), rtol=1e-5)


def test_a_log_of_digits_finds_the_nodes_that_the_fit_knows_as_text(tmp_path, capsys):
    events = hp.Events([1, 2], sources=["7", "8"], destinations=["8", "host"], start=0)
    hp.fit(hp.GraphHawkes("poisson", None), events).save(tmp_path / "fit.nc")
    (tmp_path / "new.csv").write_text("time,source,destination\n1,7,8\n2,7,8\n")
    options = [f"--{name}={name}" for name in COLUMNS]
    main(["score", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv"), "--independent", *options])
    assert capsys.readouterr().out.count(",7,8,False,") == 2
