"""Power-law kernels from their definition, and the missing-data problems with known answers."""

import json

import jax.numpy as jnp
import numpy as np

import hawkes_ppl as hp
from tests.oracles.linear import past_and_present, random_params


def power_params(sharing, num_types=3):
    params = random_params(sharing, num_types)
    decay = params.pop("decay")
    return params | {"scale": 1 / decay, "exponent": 1.1 + decay}


def _pairs(params, events):
    times, types = past_and_present(events)
    shape = params["branching"].shape
    full = [jnp.asarray(params[name], float) for name in ("branching", "scale", "exponent")]
    return times, *(
        jnp.broadcast_to(x[:, None] if x.ndim == 1 else x, shape)[:, types] for x in full
    )


def intensity(params, events, at):
    times, branching, scale, exponent = _pairs(params, events)
    lag = np.asarray(at)[:, None, None] - times
    kernel = (exponent - 1) / scale * (1 + np.maximum(lag, 0) / scale) ** -exponent
    return params["baseline"] + jnp.sum((lag > 0) * branching * kernel, axis=2)


def integral(params, events, start, end):
    times, branching, scale, exponent = _pairs(params, events)
    near, far = ((1 + np.maximum(x - times, 0) / scale) ** (1 - exponent) for x in (start, end))
    return params["baseline"] * (end - start) + jnp.sum(branching * (near - far), axis=1)


def log_likelihood(params, sequences):
    return sum(
        jnp.log(intensity(params, e, e.times)[np.arange(len(e)), e.types]).sum()
        - integral(params, e, e.start, e.end).sum()
        for e in sequences
    )


def known_problem(folder, name):
    """The model, parameters and events; the counted types; and their expected number."""
    problem = json.loads((folder / "missing" / f"{name}.json").read_text())
    window = {"start": 0, "end": problem["end"], "labels": range(problem["num_types"])}
    events = hp.Events(problem["times"], problem["types"], gaps=problem["gaps"], **window)
    model = hp.Hawkes(problem["kernel"], "shared")
    return (model, problem["params"], events), problem["count_types"], problem["expected_count"]
