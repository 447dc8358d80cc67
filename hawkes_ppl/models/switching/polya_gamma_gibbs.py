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
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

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

_FEWEST_CANDIDATES = 64  # that are thinned at once
_MOST_CANDIDATES = 1024


class Line(NamedTuple):
    """The intervals that events influence, laid end to end, state after state."""

    span: Int[Any, " pieces"]
    low: Float[Any, " pieces"]
    length: Float[Any, " pieces"]
    ends: Float[Any, " pieces"]
    borders: Float[Any, " states+1"]


class SweepData(NamedTuple):
    """What a sweep needs. It has no quadrature."""

    events: Points
    past: Past
    line: Line
    quiet: Float[Any, " state"]
    counts: Float[Any, " target"]
    transitions: Float[Any, "type from to"]


class _LatentSums(NamedTuple):
    """What the conditionals need of the latent events, whose marks are ω."""

    num_events: Float[Array, "state target"]
    shift: Float[Array, "state target features"]  # −Σ features/2
    precision: Float[Array, "state target features features"]  # Σ ω·features·featuresᵀ


class _Thinning(NamedTuple):
    """The progress along the line, which each target passes once."""

    step: Int[Array, ""]
    group: Int[Array, ""]  # state × targets + target
    position: Float[Array, ""]
    sums: _LatentSums


def prepare(sequences: Sequences, basis: BetaBasis) -> SweepData:
    """Build `SweepData` in NumPy."""
    spans = Spans(sequences, basis._reach)
    # Pieces with equally many events in reach stand together, so that no scan runs long for a few.
    earliest, _ = spans.locate(spans.sequence, spans.begin - basis._reach)
    num_recent = np.arange(len(spans.begin)) - earliest
    order = np.lexsort((num_recent, spans.state))
    columns = (order, spans.low[order], (spans.middle - spans.low)[order])
    span, low, length = (pad(column, spans.capacity) for column in columns)
    ends = np.cumsum(length)
    firsts = np.searchsorted(spans.state[order], np.arange(sequences.num_states + 1))
    past = spans.past()
    line = Line(span, low, length, ends, np.append(0, ends)[firsts])
    return SweepData(
        events=event_points(spans, past, basis),
        past=past,
        line=line,
        quiet=quiet_times(spans),
        counts=sequences.counts.astype(float),
        transitions=transitions.count(sequences),
    )


def _draw_polya_gamma(key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData) -> Latent:
    """Draw PG(1, h) at each observed event."""
    events = data.events
    h = contract("bd,bds->bs", pack(params)[events.state, events.target[:, 0]], events.features)
    return {"polya_gamma": polya_gamma.polya_gamma(key, h)}


def _draw_latent_events(
    basis: BetaBasis, key: PRNGKeyArray, params: Params, latent: Latent, data: SweepData
) -> Latent:
    """Thin candidates to the rate max_rate·σ(−h), with a PG(1, h) mark for each that is kept.

    A candidate makes a single proposal for its mark, and is dropped if that is rejected. Extra
    candidates make up for it exactly. With A(h) that proposal's chance and A₀ its least value,

        max_rate/A₀ (the candidates) · σ(−h)·A₀/A(h) (the thinning) · A(h) = max_rate·σ(−h).

    The buffer is added to the sums and filled again until the line ends, so it cannot overflow.
    """
    coefficients = pack(params)
    line = data.line
    num_states, num_targets, num_features = coefficients.shape
    batch = int(np.clip(2 * data.events.weight.shape[1], _FEWEST_CANDIDATES, _MOST_CANDIDATES))

    def add_batch(now: _Thinning) -> _Thinning:
        state, target = jnp.divmod(now.group, num_targets)
        uniforms = jax.random.uniform(jax.random.fold_in(key, now.step), (5, batch), line.low.dtype)
        spacing_uniform, offset_uniform, keep_uniform = uniforms[:3]
        mark_uniforms = uniforms[3:]
        rate = params["max_rate"][target] / polya_gamma.LEAST_ACCEPTANCE
        times = now.position - jnp.cumsum(jnp.log1p(-spacing_uniform)) / rate
        inside = times < line.borders[state + 1]
        piece = jnp.minimum(jnp.searchsorted(line.ends, times, "right"), len(line.ends) - 1)
        # Given its piece a candidate is uniform in it, and a fresh draw loses no digits.
        offset = take(line.low, piece) + (1 - offset_uniform) * take(line.length, piece)
        span = take(line.span, piece)
        at_candidates = features(basis, data.past, span, jnp.where(inside, offset, jnp.inf))
        h = contract("d,ds->s", coefficients[state, target], at_candidates)

        mark = polya_gamma.attempt(mark_uniforms, h)
        keep = jax.nn.sigmoid(-h) * polya_gamma.LEAST_ACCEPTANCE / polya_gamma.acceptance(h)
        kept = inside & (keep_uniform < keep) & (mark < jnp.inf)
        stalled = inside[-1] & (times[-1] <= now.position)  # the rate is beyond this precision
        terms = [jnp.where(stalled, jnp.nan, kept), kept / -2, jnp.where(kept, mark, 0)]
        added = weighted_sums([term.astype(h.dtype)[None] for term in terms], at_candidates)
        sums = _LatentSums._make(
            total.at[state, target].add(more[0])
            for total, more in zip(now.sums, added, strict=True)
        )

        ended = ~inside[-1] | stalled
        group = now.group + ended
        position = jnp.where(ended, line.borders[group // num_targets], times[-1])
        return _Thinning(now.step + 1, group, position, sums)

    def goes_on(now: _Thinning) -> Bool[Array, ""]:
        return now.group < num_states * num_targets

    zeros = _LatentSums(
        num_events=jnp.zeros((num_states, num_targets), coefficients.dtype),
        shift=jnp.zeros_like(coefficients),
        precision=jnp.zeros((*coefficients.shape, num_features), coefficients.dtype),
    )
    start = _Thinning(jnp.int32(0), jnp.int32(0), line.borders[0], zeros)
    return {"latent_events": lax.while_loop(goes_on, add_batch, start).sums}


def _rate_statistics(params: Params, latent: Latent, data: SweepData) -> tuple[Array, Array]:
    """Return the statistics of the conditional of `max_rate`, which is

    Gamma(a + observed and latent events, b + the line's length + Σ quiet time·σ(base)).
    """
    quiet = contract("k,km->m", data.quiet, jax.nn.sigmoid(params["base_activation"]))
    return data.counts + latent["latent_events"].num_events.sum(axis=0), data.line.borders[
        -1
    ] + quiet


def _normal_statistics(params: Params, latent: Latent, data: SweepData) -> tuple[Array, Array]:
    """Return the precision and the shift of the coefficients' normal likelihood.

    Those are Σ ω·features·featuresᵀ over all points, and Σ ±features/2: plus if it was observed.
    """
    events = data.events
    of_latent = latent["latent_events"]
    at = (events.state, events.target[:, 0])
    marked = latent["polya_gamma"] * events.weight
    outer = contract("bds,bes->bde", events.features * marked[:, None], events.features)
    halves = contract("bds,bs->bd", events.features, events.weight / 2)
    return of_latent.precision.at[at].add(outer), of_latent.shift.at[at].add(halves)


def _quiet_log_likelihood(params: Params, latent: Latent, data: SweepData) -> Array:
    """Return −quiet time·max_rate·σ(base_activation), for each state and target."""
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
