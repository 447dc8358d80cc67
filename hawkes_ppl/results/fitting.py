"""`fit`: from a model and its data to a `Fit`."""

import importlib
import inspect
import time
from collections.abc import Callable
from typing import Any

from hawkes_ppl.errors import check_choice, check_count, listing, warn
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.inference.problem import Outcome, Problem
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, as_generator, in_float64
from hawkes_ppl.results.result import Fit

# An engine's module is imported when it is used, with the library that it needs.
_ENGINES = {"mle": "mle", "em": "em", "adam": "adam", "nuts": "nuts"}


def _engine(method: str) -> Callable[..., Outcome]:
    module = importlib.import_module(f"hawkes_ppl.inference.{_ENGINES[method]}")
    return getattr(module, f"fit_{method}")


@in_float64
def fit(
    model: Model,
    events: EventData,
    *,
    method: str | None = None,
    seed: Seed = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_steps: int | None = None,
    init: Params | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a model to events, or to a list of independent sequences.

    Args:
        method: "nuts" samples the posterior; "mle", "em" and "adam" maximise the likelihood.
            The default is the model's best for these data.
        seed: An integer or a JAX key. The same seed gives the same result.
        num_chains, num_warmup, num_samples: For samplers; draws are counted for each chain.
        num_steps: For optimisers.
        init: Parameters to start from, some or all, in place of the model's own starts.
        progress: Whether to show a bar. By default it shows in a terminal and in Jupyter.
        options: The method's own: `target_accept` for "nuts", `learning_rate` for "adam".

    Warns:
        FitWarning: If the result should not be trusted as it stands.

    >>> events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=5000)
    >>> fit(hp.Hawkes(), events, method="mle").params["branching"].round(1).tolist()
    [[0.5]]
    """
    check_model(model)
    began = time.perf_counter()
    sequences = Sequences(events)
    methods = model.methods(sequences)
    method = methods[0] if method is None else method
    check_choice("method", method, methods)
    if sequences.duration == 0:
        raise ValueError(
            "The window has no length, so no rate can be estimated. By default it runs from the "
            "first event to the last: pass start and end."
        )
    problem = Problem(model, sequences, init)
    if not problem.free.any():
        raise ValueError("Every parameter is fixed. Free one, or use hp.log_likelihood.")

    as_generator(seed)  # checks the seed, whether or not the method draws
    counts = {"num_chains": num_chains, "num_samples": num_samples, "num_steps": num_steps}
    common = {name: check_count(name, n) for name, n in counts.items() if n is not None}
    if num_warmup is not None:
        common["num_warmup"] = check_count("num_warmup", num_warmup, least=0)
    engine = _engine(method)
    accepted = list(inspect.signature(engine).parameters)[1:]
    if unknown := [name for name in options if name not in accepted]:
        raise TypeError(f"{method} has no option {listing(unknown)}. It takes {listing(accepted)}.")
    settings = {**common, "seed": seed, "progress": progress}
    outcome = engine(problem, **{k: v for k, v in settings.items() if k in accepted}, **options)

    kept = events if isinstance(events, Events) else list(events)
    result = Fit(model, kept, method, time.perf_counter() - began, _outcome=outcome)
    for message in result.warnings:
        warn(message)
    return result
