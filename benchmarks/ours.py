"""This library's side of the comparison, with the same arguments and answers as `peers`."""

from typing import Any

import jax
import numpy as np

import hawkes_ppl as hp
from benchmarks.timing import measure
from benchmarks.workloads import DECAY, process
from hawkes_ppl.inference.problem import Problem

SHARED = hp.Hawkes(decay="shared")


def _fit(model: hp.Hawkes, types: int, events: int, path: str) -> dict[str, Any]:
    """From plain arrays to the estimate and its standard errors, with all preparation."""
    saved = dict(np.load(path))
    end = process(types, events)[1]
    found = measure(lambda: hp.fit(model, hp.Events(**saved, start=0, end=end), method="mle"))
    return found | {"answer": [found["answer"].log_likelihood()]}


def fit(*row: Any) -> dict[str, Any]:
    return _fit(SHARED, *row)


def fit_given_decay(*row: Any) -> dict[str, Any]:
    return _fit(hp.Hawkes(decay="shared", fixed={"decay": DECAY}), *row)


def time_gradient(model: Any, params: dict[str, Any], events: hp.Events) -> dict[str, Any]:
    """The value and the gradient in all parameters, as a sampler calls them: on prepared data."""
    with jax.enable_x64(True):
        sequences = hp.models.Sequences(events)
        params = model._parameter_space(sequences).resolve(params)
        data = jax.device_put(model.prepare(sequences))
        params |= {
            name: np.zeros(shape) for name, shape in Problem.of(model, sequences).latents.items()
        }

        @jax.jit
        @jax.value_and_grad
        def both(params: dict[str, Any], data: Any) -> Any:
            return (model.log_likelihood(params, data) + model._log_marks(params, data)).sum()

        params = jax.device_put(params)
        return measure(lambda: jax.device_get(both(params, data)))


def gradient(types: int, events: int, path: str) -> dict[str, Any]:
    params, end = process(types, events)
    found = time_gradient(SHARED, params, hp.Events(**np.load(path), start=0, end=end))
    value, gradients = found["answer"]
    return found | {"answer": [float(value), float(gradients["branching"][-1, -1])]}


def simulate(types: int, events: int, path: str) -> dict[str, Any]:
    params, end = process(types, events)
    return measure(lambda: [len(hp.simulate(SHARED, params, end=end, seed=1))])
