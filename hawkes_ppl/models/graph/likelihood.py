"""The likelihood of a graph, in time and memory linear in events × rank."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.graph.layout import Ends, GraphData, ProcessRows, Rules
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.recurrence import linear_recurrence
from hawkes_ppl.numerics.segments import gather

EXCITING = ("markov", "hawkes")


class Form(NamedTuple):
    """The terms of the intensity."""

    main: str | None
    pair: str | None
    rules: Rules

    def memories(self) -> dict[str, str]:
        """Return the memory of each kind of counting process that is excited."""
        kinds = dict.fromkeys(self.rules.roles, self.main) | {"pair": self.pair}
        return {kind: memory for kind, memory in kinds.items() if memory in EXCITING}


class Kernels(NamedTuple):
    """The exponential kernels of one kind of counting process, by node or by edge."""

    jump: Float[Any, "owners terms"]
    decay: Float[Any, "owners terms"]


def _product(form: Form, params: Params, name: str, ends: Ends) -> Float[Any, "edges rank"]:
    pairs = zip(form.rules.roles, ends, strict=True)
    first, second = (gather(params[f"pair_{role}_{name}"], end) for role, end in pairs)
    return first * second


def edge_baselines(form: Form, params: Params, ends: Ends) -> Float[Any, " edges"]:
    """Return the constant part of some edges' intensities."""
    mains = zip(form.rules.roles, ends, strict=True) if form.main else ()
    total = sum(gather(params[f"{role}_baseline"], end) for role, end in mains)
    return total + _product(form, params, "baseline", ends).sum(axis=1) if form.pair else total


def kernels(form: Form, params: Params, ends: Ends) -> dict[str, Kernels]:
    """Return the kernels of each kind of counting process: of all nodes, and the given edges."""

    def of_kind(kind: str) -> Kernels:
        if kind == "pair":
            jump = _product(form, params, "jump", ends)
            return Kernels(jump, _product(form, params, "decay", ends))
        return Kernels(params[f"{kind}_jump"][:, None], params[f"{kind}_decay"][:, None])

    return {kind: of_kind(kind) for kind in form.memories()}


class Excitation(NamedTuple):
    """The excitation just before and just after each row of one kind of counting process."""

    before: Float[Any, " rows"]
    after: Float[Any, "rows terms"]
    integrated: Float[Any, " rows"]  # its integral over the row's span


@jax.custom_jvp
def _fade(exponent: Array) -> tuple[Array, Array]:
    """Return exp(−x), and 1 − exp(−x) without its cancellation or a second exponential."""
    left = jnp.exp(-exponent)
    series = exponent * (1 - exponent * (1 / 2 - exponent * (1 / 6 - exponent * (1 / 24))))
    return left, jnp.where(exponent < jnp.finfo(left.dtype).eps ** 0.2, series, 1 - left)


@_fade.defjvp
def _fade_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    left, decayed = _fade(*primals)
    return (left, decayed), (-left * tangents[0], left * tangents[0])


def _excite(memory: str, kernel: Kernels, rows: ProcessRows) -> Excitation:
    # Rows go last, so that the arithmetic runs along them, and division stays with the owners.
    ratio, decay = (
        take(values, rows.owner).T for values in (kernel.jump / kernel.decay, kernel.decay)
    )
    left, decayed = _fade(decay * rows.span)
    if memory == "hawkes":
        factors = jnp.where(rows.continues, jnp.roll(left, 1, axis=1), 0)
        ratio *= linear_recurrence(factors, jnp.broadcast_to(rows.count, factors.shape))
    after = ratio * decay
    ones = jnp.ones(len(left), left.dtype)
    parts = (after * left, ratio * decayed)
    before, integrated = (contract("l,lr->r", ones, values) for values in parts)
    return Excitation(jnp.where(rows.continues, jnp.roll(before, 1), 0), after.T, integrated)


def _rows(data: GraphData, kind: str) -> ProcessRows:
    return data.pairs if kind == "pair" else data.nodes[kind]


def excitations(form: Form, by_kind: dict[str, Kernels], data: GraphData) -> dict[str, Excitation]:
    """Return the excitation of each kind of counting process that has one."""
    return {
        kind: _excite(memory, by_kind[kind], _rows(data, kind))
        for kind, memory in form.memories().items()
    }


def on_pairs(
    form: Form, values: dict[str, Float[Any, " _"]], node_rows: Sequence[Int[Any, " rows"]]
) -> Float[Any, " rows"]:
    """Add up what each row of an edge gets from the edge itself and from its two nodes."""
    pointers = zip(form.rules.roles, node_rows, strict=True)
    from_nodes = (gather(values[role], row) for role, row in pointers if role in values)
    return values.get("pair", 0) + sum(from_nodes)


def intensities(
    form: Form, baselines: Array, excited: dict[str, Excitation], data: GraphData
) -> Float[Array, " rows"]:
    """Return each edge's intensity just before each of its rows."""
    before = {kind: excitation.before for kind, excitation in excited.items()}
    return take(baselines, data.pairs.owner) + on_pairs(form, before, data.node_rows)


def log_intensity(
    form: Form, baselines: Array, excited: dict[str, Excitation], data: GraphData
) -> Float[Array, ""]:
    """Return Σ log intensity over the events that are included in the likelihood."""
    rates = intensities(form, baselines, excited, data)
    return jnp.sum(data.scored * jnp.log(jnp.where(data.scored > 0, rates, 1)))


def integral(
    form: Form, params: Params, excited: dict[str, Excitation], data: GraphData
) -> Float[Array, ""]:
    """Return the compensator: the intensities of all active edges, integrated over the window."""
    total = sum(
        jnp.sum(_rows(data, kind).edges * each.integrated) for kind, each in excited.items()
    )
    if form.main:
        for role, time in data.node_time.items():
            total += jnp.sum(params[f"{role}_baseline"] * time)
    if not form.pair:
        return jnp.asarray(total)
    rules = form.rules
    if rules.edge_start != "zero":
        baselines = _product(form, params, "baseline", data.ends)
        return total + jnp.sum(baselines * data.edge_time[:, None])
    left, right = (
        params[f"pair_{role}_baseline"] * side[:, None]
        for role, side in zip(rules.roles, data.sides, strict=True)
    )
    # Over all pairs the sum factorises. Running sums leave the loops out without cancellation.
    distinct = jnp.sum(left[1:] * jnp.cumsum(right, axis=0)[:-1])
    if rules.directed:
        distinct += jnp.sum(right[1:] * jnp.cumsum(left, axis=0)[:-1])
    return total + data.all_time * (distinct + rules.self_loops * jnp.sum(left * right))


def log_likelihood(form: Form, params: Params, data: GraphData) -> Float[Array, ""]:
    """Return Σ log intensity less the compensator (equation 2.6 of the paper)."""
    excited = excitations(form, kernels(form, params, data.ends), data)
    baselines = edge_baselines(form, params, data.ends)
    return log_intensity(form, baselines, excited, data) - integral(form, params, excited, data)
