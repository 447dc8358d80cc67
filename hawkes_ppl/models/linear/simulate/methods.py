"""The choice among the simulators."""

from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.errors import check_choice
from hawkes_ppl.events import Events
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.simulate import sequential
from hawkes_ppl.models.linear.simulate.base import Simulation
from hawkes_ppl.models.linear.simulate.cluster import simulate_clusters
from hawkes_ppl.models.linear.simulate.queue import simulate_by_queue
from hawkes_ppl.numerics.precision import as_key, in_float64


def simulate_events(
    simulation: Simulation,
    window: Events,
    rng: np.random.Generator,
    method: str | None,
    max_events: int,
    sample_parents: Callable[[Events, PRNGKeyArray], np.ndarray],
) -> Events:
    """Simulate one path with its parents. The default method is the fastest that can run."""
    markov = evaluator_of(simulation.process.kernel).is_markov and len(simulation.borders) == 2
    markov &= not simulation.latency and simulation.marks is None and simulation.thinning is None
    stepwise = ["thinning", "exact", "inversion"] if markov else []
    methods = ["cluster", *stepwise] if simulation.transition is None else [*stepwise, "queue"]
    method = method or methods[0]
    check_choice("method", method, methods)
    if method not in stepwise:
        simulator = simulate_clusters if method == "cluster" else simulate_by_queue
        return simulator(simulation, window, rng, max_events)
    events = sequential.simulate_sequentially(simulation, window, rng, max_events, method)
    # Parents that are drawn given the events have the same joint distribution as the true ones.
    seed = int(rng.integers(2**63))
    return events._replace(_parents=in_float64(lambda: sample_parents(events, as_key(seed))))
