"""`Equilibrium`: windows that are cut from a process that was already running.

On average the unobserved earlier events add Σ_i branching[m, i]·rate[i]·survival[m, i](t − start)
to target m, where `rate` is the stationary rate. Each sequence has that times a factor of its own,
which is integrated out. The factor has a gamma distribution with the mean 1, and with the variance
that one type has under the exponential kernel: decay/(2·rate·(1 − branching)).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import logsumexp

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.causes import linear_causes
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood import by_sequence
from hawkes_ppl.models.linear.part import LinearData, Support
from hawkes_ppl.models.linear.pooling.complete import Pooling
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.compilation.persistent import persistent_jit
from hawkes_ppl.numerics.event_index import EventIndex, EventTable
from hawkes_ppl.numerics.segments import gather, segment_sum
from hawkes_ppl.numerics.spectrum import radii

EQUILIBRIUM = Support(
    "equilibrium=True",
    "pooling",
    ("nuts", "imh", "mle", "adam"),
    ("baseline", "marks", "observation", "rounding", "latency", "links", "kernel"),
    reason=", under which the types share each sequence's unobserved past",
    advice="Earlier events that were recorded can be passed as history=.",
)

_NODES = 8  # of the factor, with which the likelihood of up to 15 early events is exact
_FILTER_NODES = 24
_RELAXATIONS = 7.0  # times the process's own time scale, for which a simulation runs beforehand


class Ages(NamedTuple):
    """The time since each sequence began: at each slot's event, and at its window's two ends."""

    sequences: by_sequence.SequenceIndex
    of_slot: Float[Any, "chunks blocks slots"]
    of_window: Float[Any, "2 sequence"]


def _gamma_rule(shape: Any, count: int, xp: Any) -> tuple[Any, Any]:
    """Return the nodes and weights of Gaussian quadrature for a gamma distribution of mean 1."""
    order = np.arange(count)
    beside = xp.diag(xp.sqrt(order[1:] * (order[1:] - 1 + shape)) / shape, 1)
    nodes, vectors = xp.linalg.eigh(xp.diag(1 + 2 * order / shape) + beside + beside.T)
    return nodes, vectors[0] ** 2


class _Past(NamedTuple):
    """What the earlier events add on average, under the exponential kernel.

    Attributes:
        initial: What each source adds to each target as a sequence begins.
        shape: Of the factor's gamma distribution.
    """

    initial: Float[Any, "target source"]
    decay: Float[Any, "target source"]
    shape: Float[Any, ""]
    stationary: Any

    @classmethod
    def of(cls, process: LinearProcess, xp: Any) -> "_Past":
        net = xp.eye(len(process.baseline)) - process.branching
        # The inverse has no negative entry if and only if the spectral radius is below 1.
        stationary = xp.all(xp.linalg.solve(net, xp.ones(len(net))) > 0)
        rates = xp.linalg.solve(xp.where(stationary, net, xp.eye(len(net))), process.baseline)
        decay = xp.broadcast_to(process.kernel_values[0], net.shape)
        flows = (process.branching + 1e-9) * (rates + 1e-9 * rates.sum() + 1e-100)
        shape = 2 * process.baseline.sum() * xp.sum(flows / decay) / flows.sum()
        return cls(process.branching * rates, decay, xp.clip(shape, 1e-6, 1e6), stationary)

    def intensity(self, target: Any, age: Any, xp: Any) -> Any:
        return xp.sum(
            gather(self.initial, target) * xp.exp(-gather(self.decay, target) * age[..., None]),
            axis=-1,
        )

    def integral(self, low: Any, high: Any, xp: Any) -> Float[Any, "... target"]:
        low, high = (self.decay * x[..., None, None] for x in (low, high))
        return xp.sum(self.initial / self.decay * xp.exp(-low) * -xp.expm1(low - high), axis=-1)


@persistent_jit
def _log_likelihoods(
    process: LinearProcess, index: EventIndex, ages: Ages
) -> Float[Array, " sequence"]:
    past = _Past.of(process, jnp)
    own = ages.sequences
    real = index.targets.event >= 0
    expected = past.integral(ages.of_window[0], ages.of_window[1], jnp).sum(axis=-1)
    # With the compensator's part taken into the gamma distribution, what is left is a polynomial.
    nodes, weights = _gamma_rule(past.shape, _NODES, jnp)
    added = past.intensity(index.targets.type[..., None], ages.of_slot, jnp)
    added /= 1 + gather(expected, own.of_slot) / past.shape
    plain = by_sequence.intensities(process, index, own, None)[1]
    logs = jnp.log(jnp.where(real[..., None], plain[..., None] + added[..., None] * nodes, 1))
    logs = segment_sum(logs.reshape(-1, _NODES), own.of_slot.ravel(), len(expected))
    immigrants, children = by_sequence.expected_counts(process, index.sources, own)
    found = jax.nn.logsumexp(logs + jnp.log(weights + 1e-300), axis=1)
    found -= past.shape * jnp.log1p(expected / past.shape)
    found -= immigrants.sum(axis=1) + children.sum(axis=(1, 2))
    return jnp.where(past.stationary, found, -jnp.inf)


class _Filter:
    """The factors' posterior as the events come, on fixed nodes."""

    def __init__(self, process: LinearProcess, table: EventTable, sequences: Sequences) -> None:
        self.past = _Past.of(process, np)
        if not self.past.stationary:
            raise _not_stationary(process.branching)
        self.nodes, weights = _gamma_rule(self.past.shape, _FILTER_NODES, np)
        self.types = table.types[table.scored]
        self.sequence = table.sequence[table.scored]
        self.ages = table.times[table.scored] - sequences.origins[self.sequence]
        self.firsts = self.sequence.searchsorted(self.sequence)
        self.since = (sequences.starts - sequences.origins)[self.sequence]
        self.added = self.past.intensity(self.types, self.ages, np)
        plain = linear_causes(process.kernel, table, lambda _: process).rates({})[1]
        terms = np.log1p((self.added / np.maximum(plain, 1e-300))[:, None] * self.nodes)
        self.running = np.vstack([0 * self.nodes, np.cumsum(terms, axis=0)])
        self.prior = np.log(weights + 1e-300)

    def log_weights(self, first: Any, stop: Any, expected: np.ndarray) -> np.ndarray:
        """Return those of the nodes, given the events from `first` to `stop`, and no others."""
        return (
            self.prior + self.running[stop] - self.running[first] - expected[:, None] * self.nodes
        )

    def mean(self, first: Any, stop: Any, expected: np.ndarray) -> np.ndarray:
        logs = self.log_weights(first, stop, expected)
        return np.exp(logs - logsumexp(logs, axis=1, keepdims=True)) @ self.nodes


def _not_stationary(branching: np.ndarray) -> ValueError:
    return ValueError(
        f"The spectral radius is {np.max(radii(branching)):.4g}, so the process has no "
        "equilibrium. Lower the branching ratios, or leave equilibrium out."
    )


@dataclass(frozen=True)
class Equilibrium(Pooling):
    """The sequences share their parameters, and differ by their unobserved pasts."""

    alike = False

    def support(self, sequences: Sequences) -> Support:
        return EQUILIBRIUM

    def prepare(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, shared: bool
    ) -> tuple[EventIndex, Ages]:
        index, own = by_sequence.prepare(kernel, table)
        ages = np.append(table.times - sequences.origins[table.sequence], 0)[index.targets.event]
        return index, Ages(own, ages, np.stack([table.starts, table.ends]) - sequences.origins)

    def shard(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, count: int
    ) -> list[tuple[Any, Any]]:
        raise ValueError("With equilibrium=True the data cannot be divided. Leave shard out.")

    def log_likelihood(self, process: LinearProcess, params: Params, data: LinearData) -> Array:
        return _log_likelihoods(process, data.events, data.pooling).sum()

    def sequence_log_likelihoods(
        self, kernel: Kernel, table: EventTable, sequences: Sequences
    ) -> Callable[[LinearProcess, Params], Float[Array, " sequence"]]:
        data = jax.device_put(self.prepare(kernel, table, sequences, False))
        return lambda process, params: _log_likelihoods(process, *data)

    def earlier_intensity(
        self, process: LinearProcess, table: EventTable, sequences: Sequences, at: Any = None
    ) -> Any:
        own = _Filter(process, table, sequences)
        if at is None:
            expected = own.past.integral(own.since, own.ages, np).sum(axis=1)
            return own.added * own.mean(own.firsts, np.arange(len(own.ages)), expected)
        ages = np.maximum(at - sequences.origins[0], 0)
        expected = own.past.integral(0 * ages, ages, np).sum(axis=1)
        added = own.past.intensity(np.arange(table.num_targets), ages[:, None], np)
        return added * own.mean(0, own.ages.searchsorted(ages), expected)[:, None]

    def earlier_compensator(
        self, process: LinearProcess, table: EventTable, sequences: Sequences
    ) -> Any:
        own = _Filter(process, table, sequences)
        rows = np.arange(len(own.ages))
        after = own.past.integral(own.since, own.ages, np)
        before = np.roll(after, 1, axis=0) * (rows > own.firsts)[:, None]
        # Between two events the whole compensator is minus the log-probability of none.
        ends = [own.log_weights(own.firsts, rows, x.sum(axis=1)) for x in (before, after)]
        whole = np.subtract(*logsumexp(ends, axis=2))
        steps = after - before
        steps *= (whole / np.maximum(steps.sum(axis=1), 1e-300))[:, None]
        running = np.vstack([0 * steps[:1], np.cumsum(steps, axis=0)])
        return running[rows + 1, own.types] - running[own.firsts, own.types]


def burn_in(branching: Float[np.ndarray, "... target source"], decay: np.ndarray) -> float:
    """Return a time after which a process that began with no events has forgotten that."""
    if np.max(radius := radii(branching)) >= 1:
        raise _not_stationary(branching)
    strong = branching >= branching.max(axis=(-2, -1), keepdims=True) / 10
    slowest = np.max(strong / decay, axis=(-2, -1))
    return _RELAXATIONS * float(np.quantile(slowest / (1 - radius), 0.9))
