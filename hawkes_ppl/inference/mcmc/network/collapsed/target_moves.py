"""The moves that each target makes by itself, for one group of targets after another."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hawkes_ppl.inference.mcmc.cycle import Move, Moved, Turn
from hawkes_ppl.inference.mcmc.network.collapsed import coefficients, jumps, link_move, rate_moves
from hawkes_ppl.inference.mcmc.network.collapsed.columns import BaselineColumn, Columns
from hawkes_ppl.inference.mcmc.network.collapsed.link_prior import LinkPrior
from hawkes_ppl.inference.mcmc.network.collapsed.posterior import LinkPosterior
from hawkes_ppl.inference.mcmc.network.collapsed.state import EMPTY, Chain, Slots
from hawkes_ppl.inference.mcmc.network.collapsed.target import Target
from hawkes_ppl.inference.mcmc.network.collapsed.tuning import LinkTuning
from hawkes_ppl.numerics.fast_math import uniform_stream
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.target_blocks import AtEvents

MOST_REPEATS = 8
_STREAMS = ("births", "swap", "scale", "baseline", "links")  # the last has one for each round


class _Tally(NamedTuple):
    """How many proposals each block has accepted and made, and whether the slots overflowed."""

    counts: dict[str, Float[Array, " 2"]]
    overflow: Bool[Array, ""]

    def add(self, block: str, accepted: Array, tried: Array) -> "_Tally":
        more = jnp.stack([accepted & tried, tried]).reshape(2, -1).sum(axis=1)
        return self._replace(counts=self.counts | {block: self.counts[block] + more})


class _Streams(NamedTuple):
    """Independent uniform variates for one repeat of one group's moves."""

    key: PRNGKeyArray
    repeat: Int[Array, ""]
    first: Int[Array, ""]

    def draw(self, name: str, shape: tuple[int, ...], offset: Array | int = 0) -> Array:
        return uniform_stream(self.key, self.first + _STREAMS.index(name) + offset, shape)


def blocks_of(posterior: LinkPosterior) -> tuple[str, ...]:
    """Return the blocks that have something to move."""
    form = posterior.form
    varies = np.shape(posterior.places.baseline)[1] > 1
    has_rivals = form.num_sources > 1  # a target's only link always has the baseline as its partner
    useful = {
        "links": form.free_branching or form.own_kernels,
        "swap": jumps.possible(form),
        "jump": jumps.possible(form),
        "scale": form.free_branching or form.free_baseline,
        "baseline": form.free_baseline and posterior.covariates is None and (varies or has_rivals),
        "coefficients": posterior.metric is not None,
    }
    return tuple(name for name in useful if useful[name])


def _tried_links(
    posterior: LinkPosterior, tuning: LinkTuning, slots: Slots, streams: _Streams
) -> Bool[Array, "target source"]:
    """Return the links that are present and can move, and a random part of the absent ones."""
    form = posterior.form
    shape = (posterior.num_targets, form.num_sources)
    sources = jnp.broadcast_to(np.arange(form.num_sources, dtype=np.int32), shape)
    is_free = take(posterior.priors.is_free, posterior.branching_index(sources))
    can_move = is_free
    if form.own_kernels and form.fixed_rates:
        can_move |= take(posterior.priors.is_free, posterior.kernel_index(sources)).any(axis=2)
    in_table = jnp.where(slots.is_filled, slots.source, form.num_sources)
    target = np.arange(posterior.num_targets)[:, None]
    is_tried = jnp.zeros(shape, bool).at[target, in_table].set(True, mode="drop") & can_move
    if form.has_spike:
        birth = take(tuning.birth, posterior.target_numbers)
        is_tried |= is_free & (streams.draw("births", shape) < birth)
    is_due = take(tuning.visits, posterior.target_numbers) > streams.repeat
    return is_tried & is_due & posterior.is_real[:, None]


def _move_links(
    baseline: BaselineColumn, tuning: LinkTuning, streams: _Streams, columns: Columns, tally: _Tally
) -> tuple[Columns, _Tally]:
    """Move each target's tried links, in the order of their sources.

    That is a systematic scan over all links, in which an absent link that is not tried costs
    nothing. Only a link's own move changes its presence, so the tried ones are known in advance.
    """
    posterior = baseline.prior.posterior
    num_sources = posterior.form.num_sources
    is_tried = _tried_links(posterior, tuning, columns.slots, streams)
    sources = np.arange(num_sources, dtype=np.int32)
    shape = (link_move.Uniforms.count(len(posterior.form.kernel_names)), posterior.num_targets)

    def one_round(number: Array, state: tuple[Columns, _Tally, Array]) -> tuple:
        columns, tally, previous = state
        remaining = is_tried & (sources > previous[:, None])
        following = jnp.where(remaining, sources, num_sources).min(axis=1)
        source = jnp.where(following < num_sources, following, EMPTY)
        uniform = link_move.Uniforms.of(streams.draw("links", shape, number))
        columns, accepted, overflow = link_move.move_link(
            baseline, tuning, columns, source, uniform
        )
        tally = tally.add("links", accepted, source != EMPTY)
        return columns, tally._replace(overflow=tally.overflow | overflow), following

    num_rounds = is_tried.sum(axis=1, dtype=jnp.int32).max()
    none_yet = jnp.full(posterior.num_targets, EMPTY, jnp.int32)
    columns, tally, _ = lax.fori_loop(
        np.int32(0), num_rounds, one_round, (columns, tally, none_yet)
    )
    return columns, tally


def _move_columns(
    prior: LinkPrior,
    tuning: LinkTuning,
    swap_probability: Array,
    streams: _Streams,
    intensity: AtEvents,
    tally: _Tally,
) -> tuple[Chain, AtEvents, _Tally]:
    """Run the blocks that treat the intensity of the prior's chain as a sum of columns."""
    chain = prior.chain
    size = prior.posterior.num_targets
    baseline = BaselineColumn.of(prior)
    assert chain.sums is not None
    columns = Columns(chain.slots, chain.sums, jnp.ones_like(baseline.integral), intensity)
    if "links" in tally.counts:
        columns, tally = _move_links(baseline, tuning, streams, columns, tally)
    if "swap" in tally.counts:
        uniform = streams.draw("swap", (jumps.Uniforms.count(tuning.archive) + 1, size))

        def jump(_: Array, state: tuple[Columns, _Tally]) -> tuple[Columns, _Tally]:
            columns, tally = state
            named = jumps.Uniforms.of(uniform[1:], tuning.archive)
            columns, outcome = jumps.jump(baseline, tuning, columns, named)
            tally = tally.add("swap", outcome.accepted, outcome.is_tried & outcome.is_swap)
            tally = tally.add("jump", outcome.accepted, outcome.is_tried & ~outcome.is_swap)
            return columns, tally._replace(overflow=tally.overflow | outcome.overflow)

        # A loop of no or one step updates the sums in place, where a conditional copies them.
        is_due = (uniform[0, 0] < swap_probability).astype(jnp.int32)
        columns, tally = lax.fori_loop(0, is_due, jump, (columns, tally))
    if "scale" in tally.counts:
        uniform = streams.draw("scale", (2, size))
        columns, accepted, tried = rate_moves.move_scale(baseline, columns, uniform)
        tally = tally.add("scale", accepted, tried)
    chain = baseline.scaled(columns.baseline_weight)
    return chain._replace(slots=columns.slots, sums=columns.sums), columns.intensity, tally


def _move_baseline(
    prior: LinkPrior, tuning: LinkTuning, streams: _Streams, intensity: AtEvents, tally: _Tally
) -> tuple[Chain, AtEvents, _Tally]:
    """Move the cells or the coefficients of the baseline."""
    posterior = prior.posterior
    chain = prior.chain
    if "baseline" in tally.counts:
        uniform = streams.draw("baseline", (3, *chain.baseline.shape))
        chain, intensity, accepted = rate_moves.move_cells(prior, tuning.cells, intensity, uniform)
        is_free = take(posterior.priors.is_free, posterior.places.baseline)
        tally = tally.add("baseline", accepted, is_free)
    elif "coefficients" in tally.counts:
        uniform = streams.draw("baseline", (posterior.num_targets, 3 + chain.coefficients.shape[1]))
        chain, intensity, accepted = coefficients.move(prior, intensity, uniform)
        tally = tally.add("coefficients", accepted, posterior.is_real)
    return chain, intensity, tally


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TargetMoves(Move[Target, Chain]):
    """The blocks of `blocks_of`, each of which has its acceptance ratio in its own docstring.

    Given the hyperparameters the targets are independent, so each accepts or rejects by itself.
    """

    def step(
        self, key: PRNGKeyArray, target: Target, chain: Chain, tuning: LinkTuning, turn: Turn
    ) -> Moved[Chain]:
        posterior = target.given(chain)
        num_streams = len(_STREAMS) + posterior.form.num_sources

        def of_group(number: Array, state: tuple[Chain, _Tally]) -> tuple[Chain, _Tally]:
            chain, tally = state
            group, part = posterior.group(number, chain)

            def repeat(count: Array, state: tuple[Chain, AtEvents, _Tally]) -> tuple:
                part, intensity, tally = state
                streams = _Streams(key, count, 1 + (number * MOST_REPEATS + count) * num_streams)
                prior = LinkPrior(group, part, tuning.forms)
                part, intensity, tally = _move_columns(
                    prior, tuning, tuning.swap[number], streams, intensity, tally
                )
                return _move_baseline(prior._replace(chain=part), tuning, streams, intensity, tally)

            part, intensity, tally = lax.fori_loop(
                np.int32(0), tuning.repeats[number], repeat, (part, group.intensity(part), tally)
            )
            part = part._replace(log_likelihood=group.log_likelihood(part, intensity))
            return posterior.with_group(chain, group, part), tally

        no_counts = jnp.zeros(2, chain.baseline.dtype)
        tally = _Tally(dict.fromkeys(blocks_of(posterior), no_counts), jnp.array(False))
        is_due = uniform_stream(key, 0, ()) < tuning.probability
        num_groups = jnp.where(is_due, posterior.num_groups, 0).astype(jnp.int32)
        chain, tally = lax.fori_loop(np.int32(0), num_groups, of_group, (chain, tally))
        stats = {
            f"{block}/acceptance": accepted / tried
            for block, (accepted, tried) in tally.counts.items()
        }
        if chain.slots.capacity < posterior.form.num_sources:
            stats["links/overflow"] = tally.overflow
        return Moved(chain, tuning, stats)
