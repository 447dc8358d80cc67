"""The log-likelihood under a modulation, for any kernel.

The intensity at the events comes from the kernel's own evaluator. The compensator needs

    Σ_j F(high − t_j) − F(low − t_j)

for each interval of the modulation, where F is the kernel's distribution function. A quadrature
rule in the lag gives that from F at a few nodes. Its weights are added up by cell beforehand, so
this part of a pass costs the same for any number of events and of intervals.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import sparse

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.baselines.curve import Curve
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import MODULATION
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics import decayed_sums
from hawkes_ppl.numerics.arrays import EitherArray
from hawkes_ppl.numerics.chunks import located
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, Targets
from hawkes_ppl.numerics.fast_math import differentiable_log
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.lag_quadrature import Queries, lag_rule
from hawkes_ppl.numerics.padding import bucket, pad
from hawkes_ppl.numerics.segments import segment_sum

Sums = Float[Array, "chunks blocks source slots"]

_BATCH = 1 << 16  # borders × sources whose rules are in memory together


class ModulationData(NamedTuple):
    """The modulation's cells, at the events and in the compensator."""

    columns: Float[EitherArray, "cell term"]
    of_slot: Int[EitherArray, "chunks blocks slots"]
    nodes: Float[EitherArray, " node"]
    weights: Float[EitherArray, "source node cell"]  # whose sum with F(nodes) is a cell's children


def _borders(curve: Curve, sequences: Sequences) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return the intervals' borders with their sequences, and the sign of each in each cell."""
    times = []
    signs = []
    for events in sequences:
        begins, cell = curve.shape._intervals(events, events.start, events.end)
        count = len(cell)
        members = sparse.csr_array(
            (np.ones(count), (np.arange(count), cell)), (count, len(curve.columns))
        )
        ends_less_begins = sparse.eye_array(count + 1, count, k=-1) - sparse.eye_array(
            count + 1, count
        )
        times.append(np.append(begins, events.end))
        signs.append(ends_less_begins @ members)
    sequence = np.repeat(np.arange(len(times)), list(map(len, times)))
    return np.concatenate(times), sequence, sparse.vstack(signs, format="csr")


def prepare(
    curve: Curve, kernel: Kernel, table: EventTable, sequences: Sequences, index: EventIndex
) -> ModulationData:
    """Build the arrays in NumPy."""
    times, sequence, signs = _borders(curve, sequences)
    queries = Queries.at(table, times, sequence)
    longest = float(np.max(sequences.ends - sequences.origins)) or 1.0
    latest = np.append(table.times, np.inf)[queries.before - 1]
    lags = queries.times - latest
    borders = kernel._borders(lags[lags > 0].min(initial=longest), longest)
    # With weights, a rule takes no event by itself, and so the rules of many borders add up.
    weighted = table._replace(weights=np.ones((len(table.times), 1)))
    size = max(_BATCH // table.num_types, 1)
    weights: np.ndarray | int = 0
    for first in range(0, len(times), size):
        rows = slice(first, first + size)
        batch = Queries._make(column[rows] for column in queries)
        rule, nodes = lag_rule(weighted, batch, lambda *_: borders)
        weights += np.stack([of_source @ signs[rows] for of_source in rule.far])
    num_nodes = bucket(len(nodes), 64)
    cells = curve.shape._cells(sequences)
    assert cells is not None
    return ModulationData(
        columns=curve.columns,
        of_slot=np.append(cells.of_event, 0).astype(np.int32)[index.targets.event],
        nodes=pad(nodes, num_nodes, nodes[-1]),
        weights=pad(np.swapaxes(weights, 0, 1), num_nodes).swapaxes(0, 1),
    )


def _features(kernel: Kernel, params: Params, index: EventIndex, order: int) -> list[Sums]:
    features = evaluator_of(kernel).features(params, index, order)

    def of_chunk(inputs: tuple[Targets, Array | None]) -> list[Array]:
        chunk, arrays = inputs
        return features.at_events(located(chunk, index), arrays)

    return lax.map(of_chunk, (index.targets, features.by_chunk))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _kernel_sums(kernel: Kernel, params: Params, index: EventIndex) -> Sums:
    """Sum the kernel over each slot's past. Its gradient takes no pass back through a scan."""
    (sums,) = _features(kernel, params, index, 0)
    return sums


@_kernel_sums.defjvp
def _kernel_sums_jvp(
    kernel: Kernel, primals: tuple[Params, EventIndex], tangents: tuple[Params, EventIndex]
) -> tuple[Sums, Sums]:
    params, index = primals
    changes, _ = tangents
    sums, *derivatives = _features(kernel, params, index, 1)
    change = jnp.zeros_like(sums)
    for name, derivative in zip(kernel.names, derivatives, strict=True):
        change += decayed_sums.by_block(changes[name], index.targets)[..., None] * derivative
    return sums, change


def log_likelihood(
    process: LinearProcess, params: Params, index: EventIndex, data: ModulationData
) -> Float[Array, " target"]:
    """Return Σ log intensity over each target's events, less its compensator."""
    factors = jnp.exp(data.columns @ params.get(MODULATION, jnp.zeros(0)))
    targets = index.targets
    split = process.by_component()
    sums = _kernel_sums(split.kernel, split.kernel_params, index)
    excitation = jnp.sum(decayed_sums.by_block(split.branching, targets)[..., None] * sums, axis=-2)
    baseline = jax.vmap(decayed_sums.by_slot, (None, 0))(process.baseline, targets)
    intensity = baseline + take(factors, data.of_slot) * excitation
    logs = differentiable_log(jnp.where(targets.event >= 0, intensity, 1)).sum(axis=-1)
    num_targets = len(process.branching)

    by_node = {name: value[..., None] for name, value in process.kernel_params.items()}
    spent = process.kernel._distribution(by_node, data.nodes)
    exposure = jnp.sum(spent * decayed_sums.contract("inc,c->in", data.weights, factors), axis=-1)
    immigrants = (process.baseline * index.duration).reshape(num_targets, -1).sum(axis=1)
    children = jnp.sum(process.branching * exposure, axis=1)
    return segment_sum(logs.ravel(), targets.type.ravel(), num_targets) - immigrants - children
