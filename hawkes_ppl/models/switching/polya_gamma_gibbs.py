"""The conditionals of the switching model, given Pólya-Gamma variables and latent events.

A type's latent events come at the rate max_rate·σ(−h). With them the likelihood is a product of
sigmoids, and with a Pólya-Gamma variable for each sigmoid it is normal in the coefficients.

Time that no event influences (quiet time) needs no latent events: it contributes
exp(−max_rate·σ(base_activation)·length). So a sweep's cost does not grow with empty intervals.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.events import Sequences
from hawkes_ppl.models import transitions
from hawkes_ppl.models.gibbs_blocks import (
    Block,
    ConjugateBlock,
    DirichletBlock,
    GaussianBlock,
    Latent,
    LatentBlock,
)
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.switching.basis import BetaBasis
from hawkes_ppl.models.switching.layout import Points, event_points, quiet_times
from hawkes_ppl.models.switching.likelihood import pack, unpack, weighted_sums
from hawkes_ppl.models.switching.windows import Past, Spans, features
from hawkes_ppl.numerics.decayed_sums import contract
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.padding import pad
from hawkes_ppl.numerics.variates import polya_gamma

_BUFFER = (64, 1024)  # the fewest and the most candidates that are thinned at once


class Line(NamedTuple):
    """The intervals that events influence, laid end to end, state after state."""

    span: Int[Any, " pieces"]
    low: Float[Any, " pieces"]
    length: Float[Any, " pieces"]
    ends: Float[Any, " pieces"]
    borders: Float[Any, " states+1"]


class Data(NamedTuple):
    """What a sweep needs. It has no quadrature."""

    events: Points
    past: Past
    line: Line
    quiet: Float[Any, " state"]
    counts: Float[Any, " target"]
    transitions: Float[Any, "type from to"]


def prepare(sequences: Sequences, basis: BetaBasis) -> Data:
    """Build `Data` in NumPy."""
    spans = Spans(sequences, basis._reach)
    # Pieces with equally many events in reach stand together, so that no scan runs long for a few.
    earliest = spans.locate(spans.sequence, spans.begin - basis._reach)[0]
    num_recent = np.arange(len(spans.begin)) - earliest
    order = np.lexsort((num_recent, spans.state))
    columns = (order, spans.low[order], (spans.middle - spans.low)[order])
    span, low, length = (pad(column, spans.capacity) for column in columns)
    ends = np.cumsum(length)
    firsts = np.searchsorted(spans.state[order], np.arange(sequences.num_states + 1))
    past = spans.past()
    line = Line(span, low, length, ends, np.append(0, ends)[firsts])
    counts = sequences.counts.astype(float), transitions.count(sequences)
    return Data(event_points(spans, past, basis), past, line, quiet_times(spans), *counts)


def _draw_polya_gamma(key: PRNGKeyArray, params: Params, latent: Latent, data: Data) -> Latent:
    """Draw PG(1, h) at each observed event."""
    events = data.events
    h = contract("bd,bds->bs", pack(params)[events.state, events.target[:, 0]], events.features)
    return {"polya_gamma": polya_gamma.polya_gamma(key, h)}


def _draw_latent_events(
    basis: BetaBasis, key: PRNGKeyArray, params: Params, latent: Latent, data: Data
) -> Latent:
    """Thin candidates to the rate max_rate·σ(−h), with a PG(1, h) mark for each that is kept.

    A candidate makes a single proposal for its mark, and is dropped if that is rejected. Extra
    candidates make up for it exactly. The buffer is added to the sums and filled again until the
    line ends, so it cannot overflow.
    """
    coefficients = pack(params)
    line = data.line
    states, targets, size = coefficients.shape
    batch = int(np.clip(2 * data.events.weight.shape[1], *_BUFFER))

    def fill(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        step, group, position, totals = carry
        state, target = jnp.divmod(group, targets)
        uniforms = jax.random.uniform(jax.random.fold_in(key, step), (5, batch), line.low.dtype)
        rate = params["max_rate"][target] / polya_gamma.LEAST_ACCEPTANCE
        times = position - jnp.cumsum(jnp.log1p(-uniforms[0])) / rate
        inside = times < line.borders[state + 1]
        piece = jnp.minimum(jnp.searchsorted(line.ends, times, "right"), len(line.ends) - 1)
        # Given its piece a candidate is uniform in it, and a fresh draw loses no digits.
        offset = take(line.low, piece) + (1 - uniforms[1]) * take(line.length, piece)
        span = take(line.span, piece)
        found = features(basis, data.past, span, jnp.where(inside, offset, jnp.inf))
        h = contract("d,ds->s", coefficients[state, target], found)
        mark = polya_gamma.attempt(uniforms[3:], h)
        keep = jax.nn.sigmoid(-h) * polya_gamma.LEAST_ACCEPTANCE / polya_gamma.acceptance(h)
        kept = inside & (uniforms[2] < keep) & (mark < jnp.inf)
        stalled = inside[-1] & (times[-1] <= position)  # the rate is beyond this precision
        terms = [jnp.where(stalled, jnp.nan, kept), kept / -2, jnp.where(kept, mark, 0)]
        sums = weighted_sums([term.astype(h.dtype)[None] for term in terms], found)
        totals = [a.at[state, target].add(b[0]) for a, b in zip(totals, sums, strict=True)]
        ended = ~inside[-1] | stalled
        group += ended
        return step + 1, group, jnp.where(ended, line.borders[group // targets], times[-1]), totals

    zeros = [jnp.zeros((states, targets, *[size] * n), coefficients.dtype) for n in range(3)]
    carry = (jnp.int32(0), jnp.int32(0), line.borders[0], zeros)
    return {"latent_events": lax.while_loop(lambda c: c[1] < states * targets, fill, carry)[3]}


def _rate_statistics(params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
    """Return the count (observed and latent events) and exposure (line + Σ quiet time·σ(base))."""
    quiet = contract("k,km->m", data.quiet, jax.nn.sigmoid(params["base_activation"]))
    return data.counts + latent["latent_events"][0].sum(axis=0), data.line.borders[-1] + quiet


def _normal_statistics(params: Params, latent: Latent, data: Data) -> tuple[Array, Array]:
    """Return Σ ω·features·featuresᵀ over all points, and Σ ±features/2: plus if observed."""
    events = data.events
    (_, shift, precision) = latent["latent_events"]
    at = (events.state, events.target[:, 0])
    marked = latent["polya_gamma"] * events.weight
    outer = contract("bds,bes->bde", events.features * marked[:, None], events.features)
    halves = contract("bds,bs->bd", events.features, events.weight / 2)
    return precision.at[at].add(outer), shift.at[at].add(halves)


def _quiet_log_likelihood(params: Params, latent: Latent, data: Data) -> Array:
    return -data.quiet[:, None] * params["max_rate"] * jax.nn.sigmoid(params["base_activation"])


@cache
def blocks(basis: BetaBasis) -> tuple[Block, ...]:
    """Return the blocks of a sweep. They are cached, since their functions key a compilation."""
    return (
        LatentBlock("polya_gamma", _draw_polya_gamma),
        LatentBlock("latent_events", partial(_draw_latent_events, basis)),
        GaussianBlock("weights", pack, unpack, _normal_statistics, _quiet_log_likelihood),
        ConjugateBlock("max_rate", _rate_statistics),
        DirichletBlock("transition", lambda params, latent, data: data.transitions),
    )
