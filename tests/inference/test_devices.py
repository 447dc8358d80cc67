import os
import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hawkes_ppl as hp
from tests.zoo import CASES, CLOSED, events_of

QUIET = pytest.mark.filterwarnings("ignore::hawkes_ppl.FitWarning")


def on_four_devices(*arguments):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("run", ["chains of the default", "chains of nuts", "chains with buffers"])
def test_chains_give_the_very_same_draws_on_any_number_of_devices(run):
    found = pickle.loads(on_four_devices("-m", "tests.inference.on_devices", run))
    for count, (draws, said) in found.items():
        assert any("6 chains do not divide" in message for message in said) == (count == 4)
        for name, values in draws.items():
            assert_array_equal(values, found[1][0][name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", ["by target", "by sequence", "by edge", pytest.param("pooled", marks=pytest.mark.long)]
)
def test_a_sharded_fit_is_that_of_one_device(run):
    found = pickle.loads(on_four_devices("-m", "tests.inference.on_devices", run))
    for count, (draws, said) in found.items():
        assert any("only one device" in message for message in said) == (count == 1)
        for name, values in draws.items():
            assert_allclose(values, found[1][0][name], rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_chains_keep_to_one_of_many_host_devices():
    program = "from hawkes_ppl.inference.runtime.devices import Placement as P\n"
    program += "print(P.of().chain_devices(6), len(P.of(4).devices), len(P.of(shard=True).devices))"
    assert on_four_devices("-W", "error::UserWarning", "-c", program).decode().split("} ") == [
        str(dict.fromkeys(range(6)))[:-1],
        "4 4\n",
    ]


SHARDED_GRADIENT = """
import jax, numpy as np, hawkes_ppl as hp
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.problem import Problem
jax.config.update("jax_enable_x64", True)
events = hp.Events(np.arange(6000) / 7, np.arange(6000) % 3)
problem = Problem.of(hp.Hawkes(), hp.models.Sequences(events), placement=Placement.of(shard=True))
gradient = jax.jit(jax.value_and_grad(lambda *x: problem.likelihood.terms(*x).sum()))
jax.export.export(gradient, platforms=["cuda"])(problem.starts()[0], problem.data)
print(gradient.lower(problem.starts()[0], problem.data).compile().as_text())
"""


@pytest.mark.slow
def test_only_sums_of_the_parameters_size_cross_between_devices():
    program = on_four_devices("-c", SHARDED_GRADIENT).decode()
    assert not re.search(r"all-gather|all-to-all|collective-permute", program)
    shapes = re.findall(r"f64\[([\d,]*)\]", "".join(re.findall(r"= (.*) all-reduce", program)))
    sizes = [np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes]
    assert 21 <= sum(sizes) <= 2 * (21 + 3)  # 21 parameters and 3 terms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 1000}, "more than the"),
        ({"devices": 0}, "at least 1"),
        ({"devices": ["cpu"]}, "distinct JAX devices"),
        ({"precision": "float16"}, "Unknown precision"),
        ({"shard": "target"}, "Unknown shard"),
    ],
)
def test_impossible_machines_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hp.fit(hp.Hawkes(), hp.Events([1, 2, 4]), **options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_gpu_that_is_absent_is_an_error_with_the_remedy():
    with pytest.raises(ValueError, match=r"no 'gpu' device.*hawkes-ppl\[cuda\]"):
        hp.fit(hp.Hawkes(), hp.Events([1, 2, 4]), devices="gpu")


@QUIET
@pytest.mark.parametrize(
    "name",
    [
        name if name == "exponential" else pytest.param(name, marks=pytest.mark.slow)
        for name in ("exponential", "power law", "covariates", "marked", "state-dependent")
    ],
)
def test_float32_finds_the_maximum_well_within_its_standard_error(name):
    model = CASES[name][0]
    events = events_of(name, 3000.0)
    wide, narrow = (
        hp.fit(model, events, method="mle", precision=p) for p in ("float64", "float32")
    )
    assert narrow.converged
    table = wide.summary()
    rough = narrow.summary()
    assert 0 < np.max(abs(rough["estimate"] - table["estimate"]) / table["se"]) < 0.05


@QUIET
@pytest.mark.long
@pytest.mark.parametrize("name", [*CLOSED, "latent jumps"])
def test_every_method_runs_in_float32(name):
    model = CASES[name][0]
    events = events_of(name)
    short = {"num_chains": 1, "num_warmup": 20, "num_samples": 20, "num_steps": 10}
    for method in model.methods(hp.models.Sequences(events)):
        fit = hp.fit(model, events, method=method, precision="float32", **short)
        assert all(np.isfinite(x).all() and x.dtype == float for x in fit.params.values()), method


def test_float32_refuses_missing_events_and_a_unit_that_would_overflow():
    with pytest.raises(ValueError, match="whole times"):
        hp.fit(hp.Hawkes(hidden=1), hp.Events([0, 1, 3]), precision="float32")
    with pytest.raises(ValueError, match="Choose a unit"):
        hp.fit(hp.Hawkes(), hp.Events([0, 1e12, 3e12]), precision="float32")
