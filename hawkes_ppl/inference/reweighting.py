"""Importance weights that take a posterior's draws to the posterior of more events.

    p(θ | old, new) ∝ p(θ | old)·p(new | old, θ)

so a draw's weight is the likelihood of the new events, given the old ones.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.continuation import Joined
from hawkes_ppl.inference.likelihood import LogLikelihood
from hawkes_ppl.inference.packed_draws import Draws, PackedDraws, draws_at
from hawkes_ppl.inference.problem import Problem, Weighted
from hawkes_ppl.models.capabilities.structure import Data
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.padding import with_room

Flats = Float[np.ndarray, "draw flat"]
ByDraw = Float[np.ndarray, " draw"]

_DRAWS_AT_ONCE = 256
_ENTRIES_AT_ONCE = 1 << 22
_TRIAL_DRAWS = 16
_HOPELESS_SPREAD = 3.0  # of the log-weights. If they are normal, a share of exp(−3²) is effective
_LEAST_ROOM = 1.25  # a capacity that is kept, over the new events
_MOST_ROOM = 2  # and over the capacity that they would get
_HISTORY_GROWTH = 16  # from one length of history to the next


@persistent_jit(static_argnums=0)
def _log_likelihoods(
    likelihood: LogLikelihood, flats: Float[Array, "draw flat"], count: Int[Array, ""], data: Data
) -> Float[Array, " draw"]:
    def evaluate(draw: Array, values: Array) -> Array:
        return values.at[draw].set(likelihood.terms(flats[draw], data).sum())

    return lax.fori_loop(0, count, evaluate, jnp.zeros(len(flats), flats.dtype))


def _batch_size(problem: Problem) -> int:
    return int(np.clip(_ENTRIES_AT_ONCE // len(problem.free), 1, _DRAWS_AT_ONCE))


class _Likelihood:
    """The log-likelihood of some windows, whose arrays are built when they are first needed."""

    def __init__(self, problem: Problem, windows: Callable[[], list[Events]]) -> None:
        self._problem = problem
        self._windows = windows
        self._data: Data = None

    def __call__(self, flats: Flats) -> ByDraw:
        problem = self._problem
        if self._data is None:
            self._data = problem.with_windows(_padded(problem, self._windows())).data
        padded = np.resize(flats, (_batch_size(problem), flats.shape[1]))
        values = _log_likelihoods(problem.likelihood, padded, np.int64(len(flats)), self._data)
        return np.asarray(values)[: len(flats)]


def _padded(problem: Problem, windows: list[Events]) -> Sequences:
    """Return windows under the problem's labels, padded so that batches share a compilation."""
    like = problem.sequences
    size = sum(len(events._with_history()) for events in windows)
    capacity = with_room(size, len(like.labels))
    return Sequences(windows, like.labels, state_labels=like.state_labels, _min_events=capacity)


class _History(NamedTuple):
    """The new events' likelihood, given the old ones back to some lag."""

    reach: float
    log_likelihood: _Likelihood


def _num_new(joined: list[Joined]) -> int:
    return sum(len(part.whole) - len(part.fitted or ()) for part in joined)


def batch_capacity(joined: list[Joined], earlier: int) -> int:
    """Return the room for a batch and its history. It stays as it was while batches are alike."""
    num_new = _num_new(joined)
    ample = max(with_room(2 * num_new, 1), 2 * num_new)
    return earlier if _LEAST_ROOM * num_new < earlier <= _MOST_ROOM * ample else ample


def _histories(problem: Problem, grown: list[Joined], capacity: int) -> Iterator[_History]:
    """Yield ever longer histories, of which the first fills the capacity."""
    pasts = [part.fitted._with_history() for part in grown if part.fitted is not None]
    ages = np.sort(np.concatenate([[0.0], *(past.end - past.times for past in pasts)]))

    def back_to(reach: float) -> _History:
        return _History(reach, _Likelihood(problem, lambda: [x.batch(reach) for x in grown]))

    while 2 * (count := capacity - _num_new(grown)) < len(ages):
        yield back_to(float(ages[count] * (1 - 1e-6)))  # without the events tied at that age
        capacity *= _HISTORY_GROWTH
    yield back_to(np.inf)


def _of_new_events(
    problem: Problem, joined: list[Joined], capacity: int
) -> Callable[[Flats], ByDraw]:
    """Return the map from some draws to log p(new | old, draw).

    Where a model knows how far back events matter, each draw gets the shortest history that serves
    it. Otherwise it is log p(old, new) − log p(old), which holds even if a new event changes how
    the old ones are scored, as a new edge of a graph does.
    """
    reach_of = problem.capabilities.engines.reach
    if reach_of is None:
        of_all = _Likelihood(problem, lambda: [part.whole for part in joined])
        fitted = [part.fitted for part in joined if part.fitted is not None]
        of_old = _Likelihood(problem, lambda: fitted)
        return lambda flats: of_all(flats) - of_old(flats)
    grown = [part for part in joined if part.has_grown]
    histories = list(_histories(problem, grown, capacity))

    def given_history(flats: Flats) -> ByDraw:
        needed = reach_of(problem.layout.unflatten(flats))
        shortest = np.searchsorted([history.reach for history in histories[:-1]], needed)
        values = np.empty(len(flats))
        for number in np.unique(shortest):
            is_served = shortest == number
            values[is_served] = histories[number].log_likelihood(flats[is_served])
        return values

    return given_history


def reweighted(
    problem: Problem, weighted: Weighted, joined: list[Joined], capacity: int
) -> Weighted | None:
    """Weigh draws by the new events, or return None once a few show that to be hopeless.

    The problem is that of all the events, and has the parameters that the draws have.
    """
    if hierarchy := problem.capabilities.hierarchy:
        names = [events.name for events in hierarchy.match(problem.sequences)]
        joined = [part.named(name) for part, name in zip(joined, names, strict=True)]
    log_likelihood = _of_new_events(problem, joined, capacity)

    def log_weights_at(positions: Int[np.ndarray, " draw"]) -> ByDraw:
        size = _batch_size(problem)
        batches = np.split(positions, np.arange(size, len(positions), size))
        added = np.concatenate([log_likelihood(draws_at(weighted.draws, x)) for x in batches])
        return weighted.log_weights.ravel()[positions] + added

    total = weighted.log_weights.size
    trial = log_weights_at(np.linspace(0, total - 1, min(_TRIAL_DRAWS, total)).astype(int))
    if not (np.isfinite(trial).all() and trial.std() < _HOPELESS_SPREAD):
        return None
    log_weights = log_weights_at(np.arange(total)).reshape(weighted.log_weights.shape)
    return weighted._replace(log_weights=log_weights) if np.isfinite(log_weights).all() else None


def effective_share(log_weights: Float[np.ndarray, "chain draw"]) -> float:
    """Return Kish's effective share of the draws, (Σ w)²/(n·Σ w²), with chains of equal weight."""
    weights = softmax(log_weights, axis=1)
    return float(weights.sum() ** 2 / (weights.size * np.square(weights).sum()))


def _selected(weighted: Weighted, index: tuple[np.ndarray, np.ndarray]) -> Weighted:
    """Return the draws at [chain, draw], with their statistics and weights."""
    draws = weighted.draws
    if isinstance(draws, PackedDraws):
        draws = PackedDraws(draws.packing, draws.packed[index])
    else:
        draws = draws[index]
    stats = {name: values[index] for name, values in weighted.stats.items()}
    return Weighted(draws, stats, weighted.log_weights[index], weighted.ess)


def thinned(weighted: Weighted, most_draws: int) -> Weighted:
    """Keep evenly spaced draws of each chain, up to a number in all."""
    num_chains, num_draws = weighted.log_weights.shape
    kept = np.arange(0, num_draws, -(-num_chains * num_draws // most_draws))
    fewer = _selected(weighted, (np.arange(num_chains)[:, None], kept))
    return fewer._replace(ess=min(weighted.ess, fewer.log_weights.size))


def resampled(weighted: Weighted, rng: np.random.Generator) -> tuple[Draws, dict[str, np.ndarray]]:
    """Return draws of equal weight, and their statistics, by systematic resampling of each chain.

    The draws keep their order. A repeated one then counts as autocorrelation, so the usual
    effective sample size and R-hat still apply.
    """
    num_chains, num_draws = weighted.log_weights.shape
    cumulative = softmax(weighted.log_weights, axis=1).cumsum(axis=1)
    levels = (np.arange(num_draws) + rng.random((num_chains, 1))) / num_draws
    chosen = np.array([np.searchsorted(*pair) for pair in zip(cumulative, levels, strict=True)])
    index = np.arange(num_chains)[:, None], np.minimum(chosen, num_draws - 1)
    chosen_draws = _selected(weighted, index)
    stats = chosen_draws.stats
    if "lp" in stats:
        stats["lp"] = stats["lp"] + chosen_draws.log_weights
    return chosen_draws.draws, stats
