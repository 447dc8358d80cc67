"""However the work is laid out, in memory or over devices, the numbers are the same."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.linear.likelihood import backends
from hawkes_ppl.numerics import event_index
from tests.zoo import CASES, CLOSED, events_of, fit_at, having, slow_but

pytestmark = pytest.mark.usefixtures("float64")


def numbers(problem, flat, data):
    """The terms, their gradient, and where Newton's method is used, its derivatives."""
    layout = problem.layout
    latents = problem.latents
    latents = {name: np.full(shape, 0.3) for name, shape in latents.items()}
    slope = jax.jit(
        jax.value_and_grad(lambda x, data: problem.likelihood.terms(x, data, latents).sum())
    )
    newton = problem.has_hessian and layout.split
    return jax.tree.leaves(
        (slope(flat, data), newton and problem.likelihood.derivatives(flat, problem.free, data))
    )


def case(name, events=None):
    model, params = CASES[name]
    problem = Problem.of(model, Sequences(events or events_of(name).split(0.3)[1]))
    return problem, problem.layout.flatten(
        problem.model._parameter_space(problem.sequences).resolve(params)
    )


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CLOSED, "latent jumps"])
def test_the_parallel_form_agrees_with_the_sequential(name):
    found = []
    for form in ("sequential", "parallel"):
        with hp.recursions(form):
            problem, flat = case(name, events_of(name))
            found.append(numbers(problem, flat, problem.data))
    assert_same(*found)


def test_an_unknown_form_is_refused():
    with pytest.raises(ValueError, match="Choose from 'sequential'"), hp.recursions("fast"):
        pass


@pytest.mark.parametrize("several", [False, True], ids=["one sequence", "three"])
@pytest.mark.parametrize("name", slow_but(["exponential"], having("engines", "shards")))
def test_the_parts_add_up(name, several):
    events = [events_of(name, 60.0, seed).split(0.2)[1] for seed in range(3)]
    problem, flat = case(name, events if several else None)
    parts = problem.capabilities.engines.shards(3)
    shapes = jax.tree.map(lambda *x: np.max([np.shape(a) for a in x], axis=0), *parts)

    def padded(x, shape):
        return np.pad(x, [(0, n) for n in shape - x.shape]) if np.ndim(x) else x

    found = [numbers(problem, flat, jax.tree.map(padded, part, shapes)) for part in parts]
    assert_same(map(sum, zip(*found, strict=True)), numbers(problem, flat, problem.data))
    assert all(part[0] != 0 for part in found)


@pytest.mark.parametrize("digits", [9, 1, -2], ids=["no ties", "some", "hundreds"])
@pytest.mark.parametrize(
    ("kernel", "types"), [("exponential", 1), pytest.param("power-law", 3, marks=pytest.mark.slow)]
)
def test_blocks_of_the_scan_change_nothing(kernel, types, digits, monkeypatch):
    rng = np.random.default_rng(0)
    found = []
    events = hp.Events(rng.uniform(0, 900, 4000).round(digits), rng.integers(types, size=4000))
    for least in (2**30, 0):
        monkeypatch.setattr(event_index, "_LEAST_BLOCKED", least)
        problem = Problem.of(hp.Hawkes(kernel, "shared"), Sequences(events))
        assert (problem.data.events.scan_blocks is None) == bool(least)
        slow_and_fast = problem.starts()[:: max(len(problem.starts()) - 1, 1)]
        found.append([x for flat in slow_and_fast for x in numbers(problem, flat, problem.data)])
    assert_same(*found)


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
def test_a_long_poisson_sequence_has_its_closed_form_in_any_unit(unit):
    events = hp.Events(np.arange(20_001) * unit)
    params = {"branching": 0, "decay": 1 / unit}
    found = hp.log_likelihood(hp.Hawkes(), params | {"baseline": 3 / unit}, events)
    assert_allclose(found, 20_001 * np.log(3 / unit) - 60_000, rtol=1e-12)
    assert hp.log_likelihood(hp.Hawkes(), params | {"baseline": 0}, events) == -np.inf


def tied_sequences(size):
    rng = np.random.default_rng(size)
    window = {"start": 0, "end": 30, "labels": range(size)}
    each = [(rng.uniform(0, 30, n).round(1), rng.integers(size - 1, size=n)) for n in (300, 1, 90)]
    return [hp.Events(*columns, **window).split(0.1)[1] for columns in each]


@pytest.mark.parametrize(
    "model",
    [
        hp.Hawkes(),
        hp.Hawkes(decay="shared"),
        pytest.param(hp.Hawkes(decay="shared", baseline=hp.Periodic(7, 2)), marks=pytest.mark.slow),
        pytest.param(hp.Hawkes("power-law", "target"), marks=pytest.mark.slow),
        pytest.param(hp.StateDependentHawkes(), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_bounded_memory_changes_nothing(model, monkeypatch):
    events = tied_sequences(13)
    found = []
    for most in (2**30, 0):
        monkeypatch.setattr(event_index, "_MOST_STORED", most)
        monkeypatch.setattr(event_index, "_MOST_TABULATED", most)
        monkeypatch.setattr(event_index, "_CHUNK_ELEMENTS", 512)
        monkeypatch.setattr(backends, "_MANY_TYPES", most)
        problem = Problem.of(model, Sequences(events))
        flat = problem.starts()[-1]
        flat = flat * np.exp(np.random.default_rng(0).normal(0, 0.2, len(flat)) * problem.free)
        found.append(numbers(problem, flat, problem.data))
        if type(model) is hp.Hawkes and model.decay != "shared":
            params = problem.layout.unflatten(flat)
            fit = fit_at(model, params, events)
            found[-1] += [fit.residuals().p_values, fit.attribution().background]
        if repr(model) == "Hawkes()":
            found[-1].append(hp.sample_parents(model, params, events[0]))
            assert (
                (problem.data.events.targets.row is None)
                == (problem.data.events.runs is not None)
                == (not most)
            )
    assert_same(*found)
