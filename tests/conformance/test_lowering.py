"""Every step lowers for CUDA. That shows that it can be compiled there, not that it is fast."""

import re

import jax
import numpy as np
import pytest

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference import mcem
from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.mcmc import driver, gibbs, independence, nuts
from hawkes_ppl.inference.mcmc.network.collapsed import initial
from hawkes_ppl.inference.optimise import adam, em, laplace, vi
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import Problem
from tests.zoo import CLOSED, MODELS, RUNS, data_of, slow_but

STEPS = {"mle": (LogLikelihood, "derivatives"), "adam": (adam, "_chunk"), "em": (em, "_em_step")}
STEPS |= {"vi": (vi, "_step"), "mcem": (mcem, "_step"), "svi": (adam, "_chunk")}


def lowered(function, *arguments, platform="cuda"):
    return jax.export.export(function, platforms=[platform])(*arguments).mlir_module()


class Caught(Exception):
    pass


def first_step(name, method, monkeypatch, end=200.0):
    """The text of a method's step, lowered for CUDA."""
    module, step = STEPS.get(method, (driver, "_chunk"))
    jitted = getattr(module, step)

    def catch(*arguments):
        raise Caught(lowered(jitted, *arguments))

    # What comes before the first step is skipped, since it would have to be compiled.
    monkeypatch.setattr(module, step, catch)
    monkeypatch.setattr(driver, "_chunk_in_one_thread", catch)
    for sampler in (nuts, independence, gibbs, initial):
        monkeypatch.setattr(
            sampler, "approximate", lambda problem, *_: laplace.placeholder(problem)
        )
    monkeypatch.setattr(ModeSearch, "possible", False)
    monkeypatch.setattr(Problem, "likeliest_start", lambda problem: problem.starts()[0])
    with pytest.raises(Caught) as caught:
        hp.fit(MODELS[name], data_of(name, end), method=method, num_chains=1)
    return caught.value.args[0]


@pytest.mark.parametrize(
    ("name", "method"), slow_but([r for r in RUNS if r[0] == "exponential"], RUNS)
)
def test_the_step_lowers_for_cuda_with_no_call_to_the_host(name, method, monkeypatch):
    text = first_step(name, method, monkeypatch)
    assert "stablehlo" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:in|out)feed", text)


def most_atomic_additions(text):
    """The most floats that one scatter adds at indices that may repeat."""
    scatter = r'"stablehlo.scatter"(.*?)stablehlo\.(add|return|multiply).*?\) : \((.*?)\) ->'
    sizes = [0]
    for options, operation, types in re.findall(scatter, text, re.DOTALL):
        *shape, _ = re.findall(r"tensor<(.*?)>", types)[1].split("x")
        if (
            operation == "add"
            and "unique_indices = true" not in options
            and re.search(r"f\d\d>", types)
        ):
            sizes.append(np.prod(list(map(int, shape[:-1]))))
    return max(sizes)


ADDING = [("pooled", "nuts"), ("pooled", "collapsed"), ("periodic", "gibbs"), ("graph", "svi")]


@pytest.mark.parametrize(
    ("name", "method"),
    [("periodic", "adam"), *(pytest.param(*run, marks=pytest.mark.long) for run in ADDING)],
)
def test_the_accelerators_form_adds_no_events_atomically(name, method, monkeypatch):
    for form in ("sequential", "parallel"):
        with monkeypatch.context() as patch, hp.recursions(form):
            most = most_atomic_additions(first_step(name, method, patch, 600.0))
        assert (most < 100) == (form == "parallel")


def longest_loop(text):
    """A loop's condition compares its counter with a constant of the same function."""
    bounds = [0]
    for function in text.split("func.func"):
        for found in re.finditer(r"cond \{.*?compare +LT, \S+, (%\w+)", function, re.DOTALL):
            definition = rf"{found[1]} = stablehlo.constant dense<(\d+)>"
            bounds.append(int(re.findall(definition, function[: found.end()])[-1]))
    assert len(bounds) == 1 + text.count("stablehlo.while")
    return max(bounds)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("name", slow_but(["exponential"], [*CLOSED, "latent jumps", "pooled"]))
def test_the_lowered_likelihood_has_no_loop_as_long_as_the_events(name):
    problem = Problem.of(MODELS[name], Sequences(data_of(name, 5000.0)))
    latents = {name: np.zeros(shape) for name, shape in problem.latents.items()}
    slope = jax.jit(jax.value_and_grad(lambda *x: problem.likelihood.terms(*x, latents).sum()))
    arguments = (problem.starts()[0], problem.data)
    events = problem.sequences.num_events
    assert longest_loop(lowered(slope, *arguments)) < events / 50
    if name not in ("switching", "self-correcting"):  # with a recursion, the check can fail
        assert longest_loop(lowered(slope, *arguments, platform="cpu")) > events / 5
