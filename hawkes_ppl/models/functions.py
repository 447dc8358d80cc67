"""The public functions that evaluate or simulate a model at given parameters."""

import inspect
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from hawkes_ppl.errors import OptionError, check_count, listing, warn
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.events.labels import Labels, in_order
from hawkes_ppl.events.parse import parse_times
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.models.estimate import NUM_PARTICLES, combine_runs, filter_keys
from hawkes_ppl.models.first_events import first_events
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.precision import Seed, as_generator, as_key, in_float64
from hawkes_ppl.numerics.spectrum import radii


def check_model(model: Any) -> None:
    """Refuse anything but an instance of a model."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected a model, such as hp.Hawkes(), but got {model!r}.")


@persistent_jit(static_argnums=0)
def _log_likelihoods(model: Model, params: Params, data: Data) -> tuple[Array, Array]:
    return jnp.sum(model.log_likelihood(params, data)), jnp.sum(model._log_marks(params, data))


def log_likelihood(
    model: Model,
    params: Params,
    events: EventData,
    *,
    marks: bool = False,
    seed: Seed = 0,
    num_particles: int = NUM_PARTICLES,
) -> float:
    """Return the log-likelihood given the events' history, with every constant.

    It is Σ log intensity over the events, less the compensator: the integral of all intensities
    over the window. With `marks=True` it includes the log-probability of the events' marks.

    With latent jumps, gaps or hidden types it is estimated by particle filters, which use `seed`
    and `num_particles`. Only then does the float have a `.standard_error`.

    >>> params = {"baseline": 1.0, "branching": 0.0, "decay": 1.0}
    >>> log_likelihood(hp.Hawkes(), params, hp.Events([1, 2], start=0, end=5))
    -5.0
    """
    check_model(model)
    return log_likelihood_of(model, params, events, marks, seed, num_particles, ())


@in_float64
def log_likelihood_of(
    model: Model,
    params: Params,
    events: EventData,
    marks: bool,
    seed: Seed,
    num_particles: int,
    warned: Collection[str],
) -> float:
    """Return `log_likelihood`, without the warnings that were given already."""
    sequences = model._select(_sequences(model, params, events))
    params = model._parameter_space(sequences).resolve(params)
    for message in model._inaccuracies(params, sequences):
        if message not in warned:
            warn(message)
    if latent := model._capabilities(sequences).latent:
        size = check_count("num_particles", num_particles, least=2)
        filtered = latent.particle_filter(params, filter_keys(seed), size)
        return combine_runs(filtered.log_likelihood)
    times, log_marks = _log_likelihoods(model._static(), params, model.prepare(sequences))
    return float(times) + (float(log_marks) if marks else 0.0)


@in_float64
def intensity(
    model: Model, params: Params, events: Events, at: Any, **options: Any
) -> Float[np.ndarray, "at type"]:
    """Return each type's conditional intensity just before the times `at` (numbers or datetimes).

    Past the window's end it is the intensity if no further event has come. On a graph the columns
    are `edges=`, a list of (source, destination); by default those that occur, in order.

    >>> params = {"baseline": 1.0, "branching": 0.5, "decay": 2.0}
    >>> intensity(hp.Hawkes(), params, hp.Events([1.0], start=0), [1.0, 1.5]).round(3).tolist()
    [[1.0], [1.368]]
    """
    check_model(model)
    sequences = model._select(_single(model, params, events))
    whole = sequences.wholes[0]
    times = whole._clock.numbers(parse_times(at if np.ndim(at) else np.reshape(at, 1), "at"), "at")
    params = model._parameter_space(sequences).resolve(params)
    return model.intensity(params, whole, times, **known_options(options, model.intensity))


def known_options(options: dict[str, Any], method: Any) -> dict[str, Any]:
    """Return the options, after checking that the model's method takes them all."""
    if unknown := [name for name in options if name not in inspect.signature(method).parameters]:
        raise OptionError(f"{type(method.__self__).__name__} has no option {listing(unknown)}.")
    return options


def _sequences(model: Model, params: Params, events: EventData) -> Sequences:
    """Return the sequences. States numbered from 0 index the parameters, even if never visited."""
    sequences = Sequences(events)
    _, states = numbered(model, params)
    if sequences.state_labels and set(sequences.state_labels) < set(states):
        return Sequences(events, state_labels=states)
    return sequences


def _single(model: Model, params: Params, events: Events) -> Sequences:
    sequences = _sequences(model, params, events)
    if len(sequences) > 1:
        raise ValueError("This takes one sequence at a time. Pass one Events of the list.")
    return sequences


@in_float64
def sample_parents(
    model: Model, params: Params, events: Events, *, seed: Seed = 0
) -> Int[np.ndarray, " events"]:
    """Draw the branching structure exactly: each event's parent among these events, or −1.

    >>> params = {"baseline": 1e-6, "branching": 0.5, "decay": 1.0}
    >>> sample_parents(hp.Hawkes(), params, hp.Events([0, 0.1, 50, 50.1])).tolist()
    [-1, 0, -1, 2]
    """
    check_model(model)
    sequences = _single(model, params, events)
    draw = model._capabilities(sequences).analyses.sample_parents
    if draw is None:
        model._lacks("branching structure")
    return draw(model._parameter_space(sequences).resolve(params), as_key(seed))


@in_float64
def simulate(
    model: Model,
    params: Params,
    *,
    end: Any = None,
    seed: Seed = 0,
    method: str | None = None,
    history: Events | None = None,
    start: Any = None,
    labels: Iterable[Hashable] | None = None,
    initial_state: Hashable = None,
    state_labels: Iterable[Hashable] | None = None,
    unit: str | None = None,
    max_events: int = 20_000_000,
    num_events: int | None = None,
    **options: Any,
) -> Events:
    """Draw events from a model, exactly.

    Args:
        end: The window's end.
        method: The algorithm; by default the fastest. Exponential kernels have "cluster", "exact",
            "inversion" and "thinning", and graphs "queue" and "thinning".
        history: Events to continue from. The window then starts where theirs ends.
        start: The window's start, 0 by default.
        labels: Names for the types; by default the history's, or 0, 1, ...
        initial_state: For a model with states; by default the history's last, or the first one.
        state_labels: Names for the states; by default the history's, or 0, 1, ...
        unit: The unit of the rates, where `start` and `end` are datetimes.
        max_events: More events than this are an error, which stops an explosion.
        num_events: End the window at that event, so that `end` may be left out. There are fewer
            if `end` comes first, or if a cascade dies out.
        options: On a graph, `edges` lists the active (source, destination) pairs.

    >>> params = {"baseline": [1.0, 2.0], "branching": 0.2, "decay": 3.0}
    >>> simulate(hp.Hawkes(), params, end=100, seed=0, labels=["buy", "sell"]).labels
    ('buy', 'sell')
    """
    check_model(model)
    types, states = numbered(model, params)
    if not states and (initial_state is not None or state_labels is not None):
        raise OptionError(f"{type(model).__name__} has no states. Leave them out.")
    if history is not None:
        history = _single(model, params, history).items[0]
    else:
        state_labels = states if state_labels is None and len(states) > 1 else state_labels
        start = 0.0 if start is None else start
        if labels is None:
            labels = _nodes_of(options.get("edges"), types)
    options = known_options(options, model.simulate)
    if end is None and num_events is None:
        raise ValueError("A simulation needs to know when to stop. Pass end or num_events.")
    if end is not None:
        closed = end
    elif history is not None:
        closed = history.end
    else:
        closed = start
    window = empty_window(
        start, closed, labels, state_labels, initial_state, unit=unit, history=history
    )
    if not states:
        window = window._replace(states=None, initial_state=None, state_labels=())
    if end is None:
        window = window._replace(end=np.inf)
    if not window.labels:
        window = window._relabel(types)
    params = model._parameter_space(Sequences(window._replace(end=window.start))).resolve(params)
    limit = check_count("max_events", max_events)
    rng = as_generator(seed)
    if num_events is None:
        return model.simulate(params, window, rng, method, limit, **options)
    count = check_count("num_events", num_events)
    if "num_events" in inspect.signature(model.simulate).parameters:
        return model.simulate(params, window, rng, method, limit, **options | {"num_events": count})
    if count > limit:
        raise ValueError(f"num_events is above max_events={limit:,}. Raise max_events.")
    sequence_model, sequence_params = model._for_sequence(params, window, rng)
    # A simulator that goes forward in time can be stopped in the midst of an explosion.
    if method is None and (method := sequence_model._forward_method(sequence_params)):
        limit = count

    def in_window(window: Events, most: int) -> Events:
        return sequence_model.simulate(sequence_params, window, rng, method, most, **options)

    return first_events(in_window, window, count, limit)


def empty_window(
    start: Any, end: Any, labels: Any, state_labels: Any, initial_state: Any = None, **more: Any
) -> Events:
    """Return a window to simulate in. With states, it starts in the first by default."""
    states = {"state_labels": state_labels, "initial_state": initial_state}
    window = Events([], start=start, end=end, labels=labels, **states, **more)
    unspecified = window.state_labels and window.initial_state is None
    return window._replace(initial_state=0) if unspecified else window


def _nodes_of(edges: Any, numbered: Labels) -> Iterable[Hashable]:
    """Return the numbered nodes or, if the edges name others, those in sorted order."""
    pairs = np.asarray([] if edges is None else edges, object)
    named = in_order(pairs.ravel()) if pairs.ndim == 2 else ()
    return numbered if set(named) <= set(numbered) else named


def numbered(model: Model, params: Params) -> tuple[Labels, Labels]:
    """Return the types and the states, numbered from 0, that the values and priors imply."""
    shapes: dict[str, tuple[int, ...]] = {}
    passed = params if isinstance(params, dict) else {}
    for values in (passed, model.fixed or {}, {"mask": getattr(model, "mask", None)}):
        for name, value in values.items():
            if shape := _shape(value):
                shapes.setdefault(name, shape)
    for name, prior in (model.priors or {}).items():
        shapes.setdefault(name, prior.shape() if isinstance(prior, dist.Distribution) else ())
    types, states = model._sizes(shapes)
    return tuple(range(types)), tuple(range(states))


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of an array or of nested lists. Ragged ones are refused later, by name."""
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return np.shape(value)


def linear_parts(
    model: Model, params: Params, labels: Any = None
) -> tuple[Params, np.ndarray, Sequences]:
    """Return the checked parameters, their branching matrix, and empty data with their labels."""
    check_model(model)
    types, states = numbered(model, params)
    sequences = Sequences(empty_window(0, 1, types if labels is None else labels, states or None))
    params = model._parameter_space(sequences).resolve(params)
    branching = model.branching(params)
    if branching is None:
        raise ValueError(f"{type(model).__name__} has no constant branching matrix.")
    return params, branching, sequences


def spectral_radius(model: Model, params: Params) -> float:
    """Return the spectral radius of the branching matrix. Below 1, the process is stationary.

    >>> spectral_radius(hp.Hawkes(), {"baseline": 1.0, "branching": 0.5, "decay": 1.0})
    0.5
    """
    _, branching, _ = linear_parts(model, params)
    return float(radii(branching))


def stationary_rate(model: Model, params: Params) -> Float[np.ndarray, " type"]:
    """Return each type's long-run mean intensity, (I − branching)⁻¹ baseline.

    >>> stationary_rate(hp.Hawkes(), {"baseline": 1.0, "branching": 0.5, "decay": 1.0}).tolist()
    [2.0]
    """
    check_model(model)
    offered = model._capabilities(Sequences(Events([], start=0, end=1))).analyses
    if offered.modulation:
        raise ValueError("With a modulation there is no stationary rate. Pass modulation=None.")
    if offered.varying_baseline:
        raise ValueError(
            "With a baseline that varies there is no stationary rate. For the long-run mean, pass "
            "a model without baseline=, and the baseline's mean over time."
        )
    params, branching, _ = linear_parts(model, params)
    if (radius := radii(branching)) >= 1:
        raise ValueError(
            f"The spectral radius is {radius:.4g}, so the process has no stationary rate. "
            "It needs a radius below 1."
        )
    return np.linalg.solve(
        np.eye(len(branching)) - branching, np.atleast_1d(params[model._baseline_name])
    )
