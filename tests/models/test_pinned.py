"""Each model's behaviour as it was recorded, so that a change of structure changes no number.

Other tests say whether these values are right. After a change that is meant to alter a default
prior or a sampler, record them again with `python -m tests.models.test_pinned`.
"""

import dataclasses
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hawkes_ppl as hp
from hawkes_ppl.inference.problem import Problem
from tests.zoo import MODELS, data_of

PATH = Path(__file__).with_name("pinned.json")
NAMES = ["exponential", "power law", "periodic", "covariates", "marked", "latent jumps", "pooled"]
NAMES += ["state-dependent", "gaps", "hidden", "graph", "switching"]
CHAINS = [(name, "gibbs") for name in ("exponential", "power law", "periodic", "marked")]
CHAINS += [(name, "gibbs") for name in ("latent jumps", "gaps", "hidden", "switching")]
CHAINS += [(name, "collapsed") for name in ("exponential", "covariates", "marked")]
CHAINS += [("state-dependent", "collapsed"), ("pooled", "nuts"), ("graph", "nuts")]


def layout(name):
    model = MODELS[name]
    sequences = hp.models.Sequences(data_of(name, 40.0))
    parameters = Problem.of(model, sequences).parameters
    shapes = [[n, list(each.dims), list(each.shape)] for n, each in parameters.items()]
    return {"parameters": shapes, "methods": list(model.methods(sequences))}


def derivatives(name):
    """The value, and the gradient and the Hessian along a fixed direction."""
    problem = Problem.of(MODELS[name], hp.models.Sequences(data_of(name, 40.0)))
    if problem.likelihood_is_intractable:
        return []
    flat = problem.starts()[0]
    terms = problem.likelihood.terms
    direction = np.cos(np.arange(len(flat)))
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(lambda x, data: terms(x, data).sum()))
        value, gradient = both(flat, problem.data)
        found = [value, gradient @ direction]
        if problem.has_hessian and name != "pooled":
            hessian = problem.likelihood.derivatives(flat, problem.free, problem.data).hessian
            own = direction[problem.slots]
            found.append(np.einsum("ti,tij,tj->", own, hessian, own))
    return list(map(float, found))


def chain(name, method):
    """The last draw of a short chain, under the released priors."""
    model = MODELS[name]
    if hasattr(model, "shrinkage"):
        model = dataclasses.replace(model, shrinkage=False)
    with warnings.catch_warnings(action="ignore", category=hp.FitWarning):
        lengths = {"num_chains": 1, "num_warmup": 0, "num_samples": 3}
        fit = hp.fit(model, data_of(name, 40.0), method=method, **lengths)
    return [float(draws[0, -1].sum()) for draws in fit.draws.values()]


@pytest.fixture(scope="module")
def pinned():
    return json.loads(PATH.read_text())


@pytest.mark.parametrize("name", NAMES)
def test_the_parameters_keep_their_order_and_no_method_is_lost(name, pinned):
    found = layout(name)
    expected = pinned[name]
    assert found["parameters"] == expected["parameters"]
    assert [m for m in found["methods"] if m in expected["methods"]] == expected["methods"]


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_the_value_the_gradient_and_the_hessian_stay(name, pinned):
    assert_allclose(derivatives(name), pinned[name]["derivatives"], rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("name", "method"), CHAINS)
def test_a_seeded_chain_stays(name, method, pinned):
    assert_allclose(chain(name, method), pinned[name][method], rtol=1e-5)


if __name__ == "__main__":
    record = {name: layout(name) | {"derivatives": derivatives(name)} for name in NAMES}
    for name, method in CHAINS:
        record[name][method] = chain(name, method)
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in record.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
