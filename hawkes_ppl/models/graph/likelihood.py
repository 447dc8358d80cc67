"""The likelihood of a graph, in time and memory linear in events × rank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hawkes_ppl.models.graph.layout import Data, Rows, Rules
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.recurrence import linear_recurrence

EXCITING = ("markov", "hawkes")


class Form(NamedTuple):
    """The terms of the intensity."""

    main: str | None
    pair: str | None
    rules: Rules

    def memories(self) -> dict[str, str]:
        """The memory of each kind of stream that has one."""
        kinds = dict.fromkeys(self.rules.roles, self.main) | {"pair": self.pair}
        return {kind: memory for kind, memory in kinds.items() if memory in EXCITING}


class Kernels(NamedTuple):
    """The exponentials of one kind of stream, by node or by edge."""

    jump: Float[Any, "owners lanes"]
    decay: Float[Any, "owners lanes"]


def _product(form: Form, params: Params, name: str, ends: Any) -> Float[Any, "edges rank"]:
    roles = form.rules.roles
    return params[f"pair_{roles[0]}_{name}"][ends[0]] * params[f"pair_{roles[1]}_{name}"][ends[1]]


def edge_baselines(form: Form, params: Params, ends: Any) -> Float[Any, " edges"]:
    """The constant part of some edges' intensities."""
    mains = zip(form.rules.roles, ends, strict=True) if form.main else ()
    total = sum(params[f"{role}_baseline"][end] for role, end in mains)
    return total + _product(form, params, "baseline", ends).sum(axis=1) if form.pair else total


def kernels(form: Form, params: Params, ends: Any) -> dict[str, Kernels]:
    """For each kind of stream: of all nodes, and of the given edges."""
    return {
        kind: Kernels(*(_product(form, params, name, ends) for name in Kernels._fields))
        if kind == "pair"
        else Kernels(*(params[f"{kind}_{name}"][:, None] for name in Kernels._fields))
        for kind in form.memories()
    }


class Excitation(NamedTuple):
    """For each row of a kind of stream."""

    before: Float[Any, " rows"]
    after: Float[Any, "rows lanes"]
    spent: Float[Any, " rows"]  # its integral over the row's span


@jax.custom_jvp
def _fade(exponent: Array) -> tuple[Array, Array]:
    """exp(−x), and 1 − exp(−x) without its cancellation or a second exponential."""
    left = jnp.exp(-exponent)
    series = exponent * (1 - exponent * (1 / 2 - exponent * (1 / 6 - exponent * (1 / 24))))
    return left, jnp.where(exponent < jnp.finfo(left.dtype).eps ** 0.2, series, 1 - left)


@_fade.defjvp
def _fade_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    left, gone = _fade(*primals)
    return (left, gone), (-left * tangents[0], left * tangents[0])


def _excite(memory: str, own: Kernels, rows: Rows) -> Excitation:
    # Rows go last, so that the arithmetic runs along them, and division stays with the owners.
    ratio, decay = (take(values, rows.owner).T for values in (own.jump / own.decay, own.decay))
    left, gone = _fade(decay * rows.span)
    if memory == "hawkes":
        factors = jnp.where(rows.continues, jnp.roll(left, 1, axis=1), 0)
        ratio *= linear_recurrence(factors, jnp.broadcast_to(rows.count, factors.shape))
    after, ones = ratio * decay, jnp.ones(len(left), left.dtype)
    before, spent = (contract("l,lr->r", ones, values) for values in (after * left, ratio * gone))
    return Excitation(jnp.where(rows.continues, jnp.roll(before, 1), 0), after.T, spent)


def _rows(data: Data, kind: str) -> Rows:
    return data.pairs if kind == "pair" else data.nodes[kind]


def excitations(form: Form, streams: dict[str, Kernels], data: Data) -> dict[str, Excitation]:
    """Of every kind of stream that has a memory."""
    return {
        kind: _excite(memory, streams[kind], _rows(data, kind))
        for kind, memory in form.memories().items()
    }


def on_pairs(form: Form, values: dict[str, Any], node_rows: Any) -> Any:
    """Add up what each row of an edge gets from the edge itself and from its two nodes."""
    pointers = zip(form.rules.roles, node_rows, strict=True)
    return values.get("pair", 0) + sum(
        values[role][row] for role, row in pointers if role in values
    )


def intensities(
    form: Form, baselines: Array, excited: dict[str, Excitation], data: Data
) -> Float[Array, " rows"]:
    """Each edge's intensity just before each of its rows."""
    before = {kind: excitation.before for kind, excitation in excited.items()}
    return take(baselines, data.pairs.owner) + on_pairs(form, before, data.node_rows)


def log_intensity(
    form: Form, baselines: Array, excited: dict[str, Excitation], data: Data
) -> Float[Array, ""]:
    """Σ log intensity over the scored events."""
    rates = intensities(form, baselines, excited, data)
    return jnp.sum(data.scored * jnp.log(jnp.where(data.scored > 0, rates, 1)))


def integral(
    form: Form, params: Params, excited: dict[str, Excitation], data: Data
) -> Float[Array, ""]:
    """The intensities of all active edges, integrated over the window."""
    total = sum(jnp.sum(_rows(data, kind).edges * each.spent) for kind, each in excited.items())
    for role, time in data.node_time.items() if form.main else ():
        total += jnp.sum(params[f"{role}_baseline"] * time)
    if not form.pair:
        return jnp.asarray(total)
    rules = form.rules
    if rules.edge_start != "zero":
        return total + jnp.sum(
            _product(form, params, "baseline", data.ends) * data.edge_time[:, None]
        )
    left, right = (
        params[f"pair_{role}_baseline"] * side[:, None]
        for role, side in zip(rules.roles, data.sides, strict=True)
    )
    # Over all pairs the sum factorises. Running sums leave the loops out without cancellation.
    distinct = jnp.sum(left[1:] * jnp.cumsum(right, axis=0)[:-1])
    if rules.directed:
        distinct += jnp.sum(right[1:] * jnp.cumsum(left, axis=0)[:-1])
    return total + data.all_time * (distinct + rules.self_loops * jnp.sum(left * right))


def log_likelihood(form: Form, params: Params, data: Data) -> Float[Array, ""]:
    """Equation 2.6 of the paper."""
    excited = excitations(form, kernels(form, params, data.ends), data)
    baselines = edge_baselines(form, params, data.ends)
    return log_intensity(form, baselines, excited, data) - integral(form, params, excited, data)
