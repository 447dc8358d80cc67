"""Every step lowers for CUDA. That shows that it can be compiled there, not that it is fast."""

import re

import jax
import numpy as np
import pytest

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference import mcem
from hawkes_ppl.inference.mcmc import driver, gibbs, independence, nuts
from hawkes_ppl.inference.optimise import adam, em, laplace, vi
from hawkes_ppl.inference.optimise.modes import ModeSearch
from hawkes_ppl.inference.problem import LogLikelihood, Problem
from tests.zoo import CLOSED, MODELS, RUNS, data_of, slow_but

STEPS = {"mle": (LogLikelihood, "derivatives"), "adam": (adam, "_chunk"), "em": (em, "_em_step")}
STEPS |= {"vi": (vi, "_step"), "mcem": (mcem, "_step"), "svi": (adam, "_chunk")}


def lowered(function, *arguments, platform="cuda"):
    return jax.export.export(function, platforms=[platform])(*arguments).mlir_module()


class Caught(Exception):
    pass


@pytest.mark.parametrize(
    ("name", "method"), slow_but([r for r in RUNS if r[0] == "exponential"], RUNS)
)
def test_the_step_lowers_for_cuda_with_no_call_to_the_host(name, method, monkeypatch):
    module, step = STEPS.get(method, (driver, "_chunk"))
    jitted = getattr(module, step)

    def catch(*arguments):
        raise Caught(lowered(jitted, *arguments))

    # What comes before the first step is skipped, since it would have to be compiled.
    monkeypatch.setattr(module, step, catch)
    for sampler in (nuts, independence, gibbs):
        monkeypatch.setattr(
            sampler, "approximate", lambda problem, *_: laplace.placeholder(problem)
        )
    monkeypatch.setattr(ModeSearch, "possible", False)
    monkeypatch.setattr(Problem, "likeliest_start", lambda problem: problem.starts()[0])
    with pytest.raises(Caught) as caught:
        hp.fit(MODELS[name], data_of(name), method=method, num_chains=1)
    text = caught.value.args[0]
    assert "stablehlo" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:in|out)feed", text)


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
    problem = Problem(MODELS[name], Sequences(data_of(name, 5000.0)))
    latents = {name: np.zeros(shape) for name, shape in problem.latents.items()}
    slope = jax.jit(jax.value_and_grad(lambda *x: problem.likelihood.terms(*x, latents).sum()))
    arguments, events = (problem.starts()[0], problem.data), problem.sequences.num_events
    assert longest_loop(lowered(slope, *arguments)) < events / 50
    if name not in ("switching", "self-correcting"):  # with a recursion, the check can fail
        assert longest_loop(lowered(slope, *arguments, platform="cpu")) > events / 5
