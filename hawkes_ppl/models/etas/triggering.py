"""The kernel summed over the earlier events, for each unit of K, with its derivatives.

In time alone the Omori law is a sum of exponentials, each of which has a recursion. In space there
is none, and the pairs are summed in tiles.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hawkes_ppl.models.etas.data import Catalogue, Steps
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.space.pairs import Pairs, sum_over_pairs
from hawkes_ppl.numerics.derivatives import Expansion, derivatives, multi_indices
from hawkes_ppl.numerics.indices import take
from hawkes_ppl.numerics.mixture_scan import scan_mixture
from hawkes_ppl.numerics.segments import segment_sum


def children_in_region(params: Params, data: Catalogue) -> Float[Array, " rows"]:
    """Return each row's productivity, times the share of its children that fall in the region."""
    kernel = data.kernel
    rows = data.rows
    log_factor = kernel.productivity.log_factor(params, rows.magnitude, rows.deficit)
    productivity = jnp.exp(log_factor) * data.real
    if kernel.space is None:
        return productivity
    assert data.border is not None
    return productivity * kernel.space.share_inside(params, rows.magnitude, data.border)


def _scan(
    steps: Steps,
    weights: Float[Array, "rows column"],
    decays: Float[Array, " terms"],
    mixtures: Float[Array, "terms mixture"],
    integrate: bool = False,
) -> Float[Array, "steps column mixture"]:
    """Return mixtures of the weights' decayed sums at each step, or integrated over its gap."""
    arrivals = segment_sum(weights, steps.arrives, steps.gap.size, indices_are_sorted=True)
    by_block = arrivals.reshape(*steps.gap.shape, -1)
    return scan_mixture(steps.gap, by_block, decays, mixtures, integrate).by_step


def _by_recursion(
    params: Params, data: Catalogue, steps: Steps, order: int
) -> list[Float[Array, " rows"]]:
    """The weights depend on some parameters, and the mixture of decays on the others."""
    time = data.kernel.time
    names = data.kernel.names(data.rows)
    of_weights = [name for name in names if name not in time.names]
    weights = [each(params, data) for each in derivatives(children_in_region, of_weights, order)]
    decays, widths = time.decays(params, data.horizon)
    mixings = derivatives(time.mixing, time.names, order)
    mixtures = [widths * mixing(params, decays) for mixing in mixings]
    sums = take(_scan(steps, jnp.stack(weights, 1), decays, jnp.stack(mixtures, 1)), steps.at)

    def place(group: Sequence[str], taken: tuple[str, ...]) -> int:
        return multi_indices(group, order).index(tuple(name for name in taken if name in group))

    wanted = multi_indices(names, order)
    return [sums[:, place(of_weights, taken), place(time.names, taken)] for taken in wanted]


def _by_pairs(
    params: Params, data: Catalogue, pairs: Pairs, order: int
) -> list[Float[Array, " rows"]]:
    rows = data.rows

    def log_term(child: Int[Array, "1 rows"], parent: Int[Array, "parents #rows"]) -> Expansion:
        return data.kernel.log_expansion(params, rows.at(child), rows.at(parent))

    wanted = multi_indices(data.kernel.names(rows), order)
    return sum_over_pairs(log_term, pairs, rows.first, rows.before, wanted, data.duration.dtype)


def triggered(params: Params, data: Catalogue, order: int) -> list[Float[Array, " rows"]]:
    """Return the sum at each row and its derivatives, in the order of `multi_indices`."""
    if data.pairs is not None:
        return _by_pairs(params, data, data.pairs, order)
    assert data.steps is not None
    return _by_recursion(params, data, data.steps, order)


def in_region(
    params: Params, data: Catalogue, steps: Steps, integrate: bool
) -> Float[Array, " steps"]:
    """Return the sum over the whole region at each step, or its integral over the step's gap."""
    time = data.kernel.time
    decays, widths = time.decays(params, data.horizon)
    weights = children_in_region(params, data)
    mixture = widths * time.mixing(params, decays)
    return _scan(steps, weights[:, None], decays, mixture[:, None], integrate)[:, 0, 0]
