"""`Equilibrium`: windows that are cut from a process that was already running.

What the unobserved earlier events add is in `past`. Here each sequence's factor on it is
integrated out.

A baseline that varies is taken to have stood, before each window, where it stands at its start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.special import logsumexp

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.linear.baselines.base import Baseline, HeldBefore
from hawkes_ppl.models.linear.causes import linear_causes
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood import by_sequence
from hawkes_ppl.models.linear.part import LinearData, Support
from hawkes_ppl.models.linear.pooling.complete import Pooling
from hawkes_ppl.models.linear.pooling.past import Lags, Past, Values, of_sequence
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.segments import gather, segment_sum
from hawkes_ppl.numerics.spectrum import radii

EQUILIBRIUM = Support(
    "equilibrium=True",
    "past",
    ("nuts", "imh", "mle", "adam"),
    ("observation", "rounding"),
    reason=", under which the types share each sequence's unobserved past",
    advice="Earlier events that were recorded can be passed as history=.",
    needs="The unobserved past is integrated out as one factor, which needs exact and complete "
    "times. The samplers of missing events and of true times know no parent in that past",
    obstacles=(
        (
            "states",
            "The past enters through the stationary rates. With states those have no closed form, "
            "since the state and the excitation drive each other",
        ),
    ),
)

_NODES = 8  # of the factor, with which the likelihood of up to 15 early events is exact
_FILTER_NODES = 24
_RELAXATIONS = 7.0  # times the process's own time scale, for which a simulation runs beforehand

Rule = Float[Any, "#sequence node"]


class Ages(NamedTuple):
    """The time since each sequence began: at each slot's event, and at its window's two ends."""

    sequences: by_sequence.SequenceIndex
    of_slot: Float[Values, "chunks blocks slots"]
    at_start: Float[Values, " sequence"]
    at_end: Float[Values, " sequence"]
    first_cells: Int[Values, " sequence"] | None  # of a baseline that varies
    lags: Lags | None


def _gamma_rule(shape: Float[Any, " #sequence"], count: int, xp: ModuleType) -> tuple[Rule, Rule]:
    """Return the nodes and weights of Gaussian quadrature for gamma distributions of mean 1.

    They come from the Jacobi matrix of the Laguerre polynomials (Golub and Welsch, 1969).
    """
    order = np.arange(count)[:, None]
    shape = shape[:, None, None]
    diagonal = (1 + 2 * order / shape) * np.eye(count)
    below = xp.sqrt(np.maximum(order, 1) * (np.maximum(order - 1, 0) + shape)) / shape
    below = below * np.eye(count, k=-1)
    matrices = diagonal + below + below.mT
    if xp is np:
        nodes, vectors = np.linalg.eigh(matrices)
    else:  # a batch would wait for XLA's threads, and hang if other chains hold them all
        nodes, vectors = jax.lax.map(jnp.linalg.eigh, matrices)
    return nodes, vectors[:, 0] ** 2


@persistent_jit
def log_likelihoods(
    process: LinearProcess, index: EventIndex, ages: Ages
) -> Float[Array, " sequence"]:
    """Integrate each sequence's likelihood over its factor x ~ Gamma(a, a).

    With the past's expected children E, the terms that have x are exp(−x·E)·Π(intensity + x·added).
    The exponential turns the gamma distribution into Gamma(a, a + E), times (1 + E/a)^−a. What is
    left is a polynomial, which Gaussian quadrature integrates.
    """
    past = Past.of(process, ages.first_cells, ages.lags, jnp)
    sequence = ages.sequences.of_slot
    count = len(ages.sequences.durations)
    expected = past.integral(jnp.arange(count), ages.at_start, ages.at_end, jnp).sum(axis=-1)
    nodes, weights = _gamma_rule(past.shape, _NODES, jnp)
    added = past.intensity(sequence, index.targets.type[..., None], ages.of_slot, jnp)
    added /= gather(1 + expected / past.shape, sequence)
    _, without_past = by_sequence.intensities(process, index, ages.sequences, None)
    at_nodes = without_past[..., None] + added[..., None] * of_sequence(nodes, sequence)
    logs = jnp.log(jnp.where(index.targets.event[..., None] >= 0, at_nodes, 1))
    logs = segment_sum(logs.reshape(-1, _NODES), sequence.ravel(), count)
    immigrants, children = by_sequence.expected_counts(process, index.sources, ages.sequences)
    total = jax.nn.logsumexp(logs + jnp.log(weights + 1e-300), axis=1)
    total -= past.shape * jnp.log1p(expected / past.shape)
    total -= immigrants.sum(axis=1) + children.sum(axis=(1, 2))
    return jnp.where(past.stationary, total, -jnp.inf)


def _first_cells(table: EventTable) -> Int[np.ndarray, " sequence"] | None:
    return table.cells.at_starts if table.cells else None


def index_with_ages(
    kernel: Kernel, table: EventTable, sequences: Sequences
) -> tuple[EventIndex, Ages]:
    """Index the events, and find how long after its sequence began each one came."""
    index, sequence_index = by_sequence.prepare(kernel, table)
    origins = sequences.origins
    of_slot = np.append(table.times - origins[table.sequence], 0)[index.targets.event]
    at_start = table.starts - origins
    at_end = table.ends - origins
    lags = Lags.of(kernel, table.latency, at_end.max())
    return index, Ages(sequence_index, of_slot, at_start, at_end, _first_cells(table), lags)


class _Filter:
    """The factors' posterior as the events come, on fixed nodes."""

    def __init__(
        self, process: LinearProcess, table: EventTable, sequences: Sequences, last: float = -np.inf
    ) -> None:
        """Filter the events. The past is wanted until the windows' ends, or until `last`."""
        assert process.offspring is not None
        longest = np.max(np.maximum(sequences.ends, last) - sequences.origins)
        lags = Lags.of(process.kernel, table.latency, longest)
        self.past = Past.of(process, _first_cells(table), lags, np)
        if not self.past.stationary:
            raise _not_stationary(np.asarray(process.offspring.mean))
        self.nodes, weights = _gamma_rule(self.past.shape, _FILTER_NODES, np)
        self.log_prior = np.log(weights + 1e-300)
        self.types = table.types[table.scored]
        self.sequence = table.sequence[table.scored]
        self.ages = table.times[table.scored] - sequences.origins[self.sequence]
        self.firsts = self.sequence.searchsorted(self.sequence)
        self.added = self.past.intensity(self.sequence, self.types, self.ages, np)
        age_at_start = (sequences.starts - sequences.origins)[self.sequence]
        self.expected = self.past.integral(self.sequence, age_at_start, self.ages, np)
        _, without_past = linear_causes(process.kernel, table, lambda _: process).rates({})
        relative = self.added / np.maximum(without_past, 1e-300)
        terms = np.log1p(relative[:, None] * of_sequence(self.nodes, self.sequence))
        self.running = np.vstack([np.zeros(_FILTER_NODES), np.cumsum(terms, axis=0)])

    def log_weights(self, sequence: Any, first: Any, stop: Any, expected: np.ndarray) -> np.ndarray:
        """Return the nodes' log-weights, given the events from `first` to `stop`, and no others."""
        of_events = self.running[stop] - self.running[first]
        of_none = -expected[:, None] * of_sequence(self.nodes, sequence)
        return of_sequence(self.log_prior, sequence) + of_events + of_none

    def mean(self, sequence: Any, first: Any, stop: Any, expected: np.ndarray) -> np.ndarray:
        """Return the factor's posterior mean, given the events from `first` to `stop`."""
        logs = self.log_weights(sequence, first, stop, expected)
        weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
        return np.sum(weights * of_sequence(self.nodes, sequence), axis=1)


def _not_stationary(branching: np.ndarray) -> ValueError:
    return ValueError(
        f"The spectral radius is {np.max(radii(branching)):.4g}, so the process has no "
        "equilibrium. Lower the branching ratios, or leave equilibrium out."
    )


@dataclass(frozen=True)
class Equilibrium(Pooling):
    """The sequences share their parameters, and differ by their unobserved pasts."""

    alike = False
    running = True

    def support(self, sequences: Sequences) -> Support:
        return EQUILIBRIUM

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        """Let the past take the place of any initial excitation."""
        if "initial_excitation" not in declared:
            return declared
        initial = replace(declared["initial_excitation"], forced=0.0)
        return declared | {"initial_excitation": initial}

    def prepare(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, shared: bool
    ) -> tuple[EventIndex, Ages]:
        return index_with_ages(kernel, table, sequences)

    def shard(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, count: int
    ) -> list[tuple[Any, Any]]:
        raise ValueError("With equilibrium=True the data cannot be divided. Leave shard out.")

    def log_likelihood(self, process: LinearProcess, params: Params, data: LinearData) -> Array:
        return log_likelihoods(process, data.events, data.pooling).sum()

    def sequence_log_likelihoods(
        self, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> Callable[[LinearProcess, Params], Float[Array, " sequence"]]:
        index, ages = jax.device_put(index_with_ages(kernel, table, sequences))
        with_factors = self.with_factors(sequences, np.random.default_rng(0))
        return lambda process, params: log_likelihoods(with_factors(process, params), index, ages)

    def earlier_intensity(
        self, process: LinearProcess, table: EventTable, sequences: Sequences, at: Any = None
    ) -> Any:
        last = -np.inf if at is None else at.max(initial=-np.inf)
        factors = _Filter(process, table, sequences, last)
        if at is None:
            rows = np.arange(len(factors.ages))
            expected = factors.expected.sum(axis=1)
            return factors.added * factors.mean(factors.sequence, factors.firsts, rows, expected)
        ages = np.maximum(at - sequences.origins[0], 0)
        expected = factors.past.integral(0, np.zeros_like(ages), ages, np).sum(axis=1)
        added = factors.past.intensity(0, np.arange(table.num_targets), ages[:, None], np)
        return added * factors.mean(0, 0, factors.ages.searchsorted(ages), expected)[:, None]

    def earlier_compensator(
        self, process: LinearProcess, table: EventTable, sequences: Sequences
    ) -> Any:
        factors = _Filter(process, table, sequences)
        rows = np.arange(len(factors.ages))
        after = factors.expected
        before = np.roll(after, 1, axis=0) * (rows > factors.firsts)[:, None]

        def log_evidence(expected: Float[np.ndarray, "events target"]) -> np.ndarray:
            logs = factors.log_weights(factors.sequence, factors.firsts, rows, expected.sum(axis=1))
            return logsumexp(logs, axis=1)

        # Between two events the whole compensator is minus the log-probability of none.
        whole = log_evidence(before) - log_evidence(after)
        steps = np.maximum(after - before, 0)  # far out, only rounding errors are left
        steps *= (whole / np.maximum(steps.sum(axis=1), 1e-300))[:, None]
        running = np.vstack([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
        return running[rows + 1, factors.types] - running[factors.firsts, factors.types]

    def with_burn_in(
        self, baseline: Baseline, branching: np.ndarray, mean_lag: np.ndarray, window: Events
    ) -> tuple[Baseline, Events]:
        if window.history is not None:
            return baseline, window
        longer = window._replace(start=window.start - burn_in(branching, mean_lag))
        return HeldBefore(baseline, window) if baseline._axis_labels() else baseline, longer


def stationary_flows(
    baseline: Float[np.ndarray, "path target"], branching: Float[np.ndarray, "path target source"]
) -> Float[np.ndarray, "path target source"]:
    """Return each link's stationary rate of children, branching·(I − branching)⁻¹·baseline."""
    if np.max(radii(branching)) >= 1:
        raise _not_stationary(branching)
    rates = np.linalg.solve(np.eye(baseline.shape[1]) - branching, baseline[..., None])
    return branching * np.maximum(rates.mT, 0)


def burn_in(branching: Float[np.ndarray, "... target source"], mean_lag: np.ndarray) -> float:
    """Return a time after which a process that began with no events has forgotten that."""
    if np.max(radius := radii(branching)) >= 1:
        raise _not_stationary(branching)
    strong = branching >= branching.max(axis=(-2, -1), keepdims=True) / 10
    slowest = np.max(strong * mean_lag, axis=(-2, -1))
    return _RELAXATIONS * float(np.quantile(slowest / (1 - radius), 0.9))
