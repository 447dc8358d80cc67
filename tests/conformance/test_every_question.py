"""No question crashes a fit, and a saved fit gives the same answers, for each model and part.

The data have an empty sequence, and an absent link wherever there are links. The draws are made by
hand, so that no sampler is compiled. Those of the absent link are skewed, as a posterior's are.
"""

import re

import numpy as np
import pandas as pd
import pytest

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import LikelihoodTransform
from hawkes_ppl.models import Sequences
from hawkes_ppl.numerics.precision import in_float64
from tests import zoo
from tests.oracles.etas import SPACE, TIME

pytestmark = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")

END = 40.0
LINKS = {name: zoo.LINEAR[name] for name in ("baseline", "branching")}
BOX = (0, 100, 0, 100)
SIZES = hp.Productivity("power", [1, 2, 5])

# The model and the parameters that make the data, and the model that is fitted if it is another.
CASES = zoo.CASES | {
    "gamma kernel": (hp.Hawkes("gamma"), LINKS | {"shape": 2.0, "scale": 0.3}),
    "sum of exponentials": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(hp.SumOfExponentials(2))),
    "nonparametric": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(hp.Nonparametric(knots=(0.8, 3.0)))),
    "smooth": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(baseline=hp.Smooth())),
    "latency": (hp.Hawkes(latency=0.1), zoo.LINEAR),
    "sparse": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(links="sparse")),
    "sparse states": (
        *zoo.CASES["state-dependent"],
        hp.StateDependentHawkes(decay="shared", links="sparse"),
    ),
    "states with a sum": (
        *zoo.CASES["state-dependent"],
        hp.StateDependentHawkes(hp.SumOfExponentials(2), latency=0.01),
    ),
    "pooled productivity": (
        hp.Hawkes(productivity=SIZES),
        zoo.LINEAR | {"alpha": 1.0},
        hp.PooledHawkes(productivity="power", links="sparse"),
    ),
    "periodic equilibrium": (
        hp.Hawkes(),
        zoo.LINEAR,
        hp.Hawkes(equilibrium=True, baseline=hp.Periodic(10.0, 2), links="sparse"),
    ),
    "equilibrium": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(equilibrium=True)),
    "pooled": (hp.Hawkes(), zoo.LINEAR, hp.PooledHawkes()),
    "productivity": (
        hp.Hawkes(productivity=SIZES),
        zoo.LINEAR | {"alpha": 1.0},
        hp.Hawkes(productivity="power"),
    ),
    "cascade": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(fixed={"baseline": 0})),
    "rounded": (hp.Hawkes(), zoo.LINEAR),
    "modulated": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(modulation=hp.Smooth())),
    "rounded, modulated": (hp.Hawkes(), zoo.LINEAR, hp.Hawkes(modulation=hp.Periodic(10.0, 2))),
    "rounded, discrete": (hp.Hawkes(), zoo.LINEAR, hp.DiscreteHawkes()),
    "rounded, discrete with late reports": (
        hp.Hawkes(),
        zoo.LINEAR,
        hp.DiscreteHawkes(
            [0.6, 0.4],
            modulation=None,
            baseline=hp.LogLinear(zoo.RAIN),
            weekdays=True,
            reporting_delay=[0.5, 0.5],
            neighbours=[[0, 1], [1, 0]],
        ),
    ),
    "ETAS": (hp.ETAS(3.0), TIME),
    "ETAS in space": (hp.ETAS(3.0, True, BOX), SPACE),
    "ETAS in pieces": (
        hp.ETAS(3.0, True, BOX),
        SPACE,
        hp.ETAS(3.0, True, BOX, baseline=hp.Piecewise(3), completeness="varying"),
    ),
    "ETAS with covariates": (hp.ETAS(3.0), TIME, hp.ETAS(3.0, baseline=hp.LogLinear(zoo.RAIN))),
    "ETAS with a trend": (
        hp.ETAS(3.0),
        TIME,
        hp.ETAS(3.0, baseline=hp.Smooth() + hp.Periodic(10.0, 2)),
    ),
}


def updated(fit, first):
    """A moment more only reweights. Where that would take a sampler, the same events come again."""
    takes_sampler = (
        fit._problem.has_missing or fit._capabilities.counts or "Smooth" in repr(fit.model)
    )
    return (fit.update(fit.events) if takes_sampler else fit.update([], end=END + 0.01)).params


# Each takes the fit and its first sequence.
QUESTIONS = {
    "anomalies": lambda fit, _: fit.anomalies(),
    "attribution": lambda fit, _: fit.attribution(num_draws=2).background,
    "baseline": lambda fit, _: fit.baseline([1.0, 2.0]),
    "diagnose": lambda fit, _: repr(fit.diagnose()),
    "final_size": lambda fit, _: fit.final_size(num_samples=10),
    "for_sequence": lambda fit, first: fit.for_sequence(first).params,
    "forecast": lambda fit, first: fit.forecast(2.0, num_samples=10, history=first).binned,
    "forecasts": lambda fit, _: fit.forecasts(2.0, num_samples=10)[0].binned,
    "idata": lambda fit, _: dict(fit.idata.posterior.sizes),
    "influence": lambda fit, _: fit.influence([0.5, 1.0]),
    "intensity": lambda fit, first: fit.intensity([1.0, 2.0], events=first, num_draws=2),
    "log_likelihood": lambda fit, _: float(fit.log_likelihood()),
    "network": lambda fit, _: list(fit.network().edges),
    "nowcast": lambda fit, first: fit.nowcast(first, num_samples=10),
    "predict_next": lambda fit, first: fit.predict_next(first.split(at=3)[0], num_draws=2),
    "predictive_check": lambda fit, _: fit.predictive_check(num_samples=10).summary(),
    "reproduction_number": lambda fit, _: fit.reproduction_number([1.0, 2.0]),
    "residuals": lambda fit, _: fit.residuals().rescaled,
    "score": lambda fit, _: fit.score(),
    "summary": lambda fit, _: fit.summary(),
    "total_effects": lambda fit, _: fit.total_effects(),
    "update": updated,
    "with_covariates": lambda fit, _: fit.with_covariates(zoo.RAIN).params,
    "extend": lambda fit, _: fit.extend(),
    "__repr__": lambda fit, _: repr(fit),
    "_repr_html_": lambda fit, _: fit._repr_html_(),
}
PROPERTIES = [
    name for name in dir(hp.Fit) if name[0] != "_" and not callable(getattr(hp.Fit, name))
]
QUESTIONS = {name: lambda fit, _, name=name: getattr(fit, name) for name in PROPERTIES} | QUESTIONS

# What a model may say in place of an answer. Any other error is a crash.
REFUSALS = {
    "anomalies score": "Scores rank the events on a graph's edges",
    "attribution": "the effects of events do not add up",
    "baseline": "has no baseline for each type",
    "extend": "no chains to go on with",
    "final_size": "there is no final size",
    "influence": "has no influence functions",
    "intensity": "depends on the events' jumps|depends on the events that were not observed",
    "link_probabilities": "has no link probabilities",
    "network probability_stationary spectral_radii total_effects": "no constant branching matrix",
    "nowcast": "has no late reports|nothing to nowcast",
    "reproduction_number": "no constant branching matrix",
    "predict_next": "These times are rounded",
    "trace": "keeps no trace",
    "with_covariates": "has no covariates",
}


def data_of(case):
    model, params, *_ = CASES[case]
    if "branching" in params:
        params = params | {"branching": np.multiply(params["branching"], [[1, 0], [1, 1]])}
    events = hp.simulate(model, params, end=END)
    if case == "gaps":
        events = events.hide({0: [(10.0, 14.0)]})
    if case == "latent jumps":
        events = events._replace(jumps=None)
    if case == "cascade":
        events = hp.Events(events.times - events.times[0], events.types, end=END)
    clock = {"resolution": 1} if "rounded" in case else {}
    if clock:
        events = hp.Events(np.floor(events.times), events.types, start=0, end=END, **clock)
    states = {"state_labels": [0, 1], "initial_state": 0} if "transition" in params else {}
    graph = {"sources": [], "destinations": []} if events.destinations is not None else {}
    empty = hp.Events([], start=0, end=3, labels=events.labels, **states, **graph, **clock)
    return [events, empty]


@in_float64
def fit_of(case):
    simulated, _, *other = CASES[case]
    events = data_of(case)
    problem = Problem.of(other[0] if other else simulated, Sequences(events))
    transform = LikelihoodTransform(problem, reach_zero=False)
    centre = transform.coordinates(problem.starts()[0])
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.05, (12, len(centre))) * problem.free
    draws = [problem.layout.unflatten(np.array(transform.parameters(centre + x))) for x in noise]
    for params in draws:
        for name in (n for n, x in problem.parameters.items() if x.support == "simplex"):
            params[name] = params[name] / params[name].sum(axis=-1, keepdims=True)
        if np.shape(params.get("branching"))[-2:] == (2, 2):
            params["branching"][..., 0, 1] = 0.3 * rng.beta(0.3, 3)
    flats = np.reshape([problem.layout.flatten(params) for params in draws], (2, 6, -1))
    return zoo.fit_with_draws(problem, events, "metropolis", flats)


def answers(fit, report):
    replies = {}
    for name, ask in QUESTIONS.items():
        try:
            replies[name] = ask(fit, fit.events[0])
        except (ValueError, NotImplementedError) as error:
            allowed = [text for names, text in REFUSALS.items() if name in names.split()]
            if not any(re.search(text, str(error)) for text in allowed):
                raise
            replies[name] = str(error)
    fit.report(report)
    return replies | {"report": re.sub("<[^>]*>", "", report.read_text())}


def assert_same(one, other, name):
    if isinstance(one, pd.DataFrame | pd.Series):
        assert one.equals(other), name
    else:
        np.testing.assert_equal(one, other, name)


def test_the_questions_are_all_that_a_fit_has():
    public = {name for name in dir(hp.Fit) if name[0] != "_"}
    assert public - set(QUESTIONS) == {"report", "save"}


IN_CI = ("exponential", "gamma kernel", "productivity", "ETAS in space", "rounded, discrete")


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=pytest.mark.slow if x in IN_CI else pytest.mark.long) for x in CASES],
)
def test_every_question_has_the_same_answer_after_saving(case, tmp_path):
    fit = fit_of(case)
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc", model_class=type(fit.model))
    before = answers(fit, tmp_path / "before.html")
    after = answers(loaded, tmp_path / "after.html")
    for name, answer in before.items():
        assert_same(answer, after[name], name)


@pytest.mark.slow
def test_a_background_that_is_learned_to_be_uniform_forecasts_after_saving(tmp_path):
    rng = np.random.default_rng(0)
    magnitudes = (2.95 + rng.exponential(0.43, 300)).round(1)
    events = hp.Events(
        rng.uniform(0, 1000, 300), magnitudes=magnitudes, locations=rng.random((300, 2))
    )
    fit = hp.fit(hp.ETAS(3.0, space=True), events, method="mle")
    assert not len(fit.model.background_mixture)
    fit.save(tmp_path / "fit.nc")
    loaded = hp.load(tmp_path / "fit.nc")
    assert_same(*(x.forecast(30, num_samples=20).binned for x in (fit, loaded)), "forecast")
