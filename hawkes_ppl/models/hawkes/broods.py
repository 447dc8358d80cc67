"""From draws of the parameters of `Hawkes` to the laws of the paths that they lead to."""

import numpy as np
from jaxtyping import PRNGKeyArray

from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models import filtering
from hawkes_ppl.models.hawkes import mixture, varying
from hawkes_ppl.models.hawkes.baselines import Baseline
from hawkes_ppl.models.hawkes.clusters import Brood
from hawkes_ppl.models.hawkes.inheritance import Ancestry, Leftover
from hawkes_ppl.models.hawkes.kernels import Kernel
from hawkes_ppl.models.hawkes.missing.filter import leftover
from hawkes_ppl.models.parameters import Params, as_pairs


def brood_of(
    kernel: Kernel,
    baseline: Baseline | None,
    draws: Params,
    window: Events,
    partial_past: Sequences | None,
    rng: np.random.Generator,
) -> Brood:
    """`partial_past` is the history, with any hidden types, if some of it was not observed."""
    left = None
    if partial_past is not None:
        horizon = window.end - partial_past.wholes[0].start

        def run(params: Params, key: PRNGKeyArray, count: int) -> Leftover:
            terms = mixture.terms(kernel, params, np.float64(horizon))
            return Leftover(*leftover(terms, partial_past, key, count))

        draws, left = filtering.leftovers(draws, rng, run)
    shape = {name: as_pairs(draws[name], 1) for name in kernel.names}
    rates = draws["baseline"]
    if baseline is not None:
        rates = varying.profile(baseline, draws, window, window.start, window.end)
    past = Ancestry(draws["branching"], kernel, shape) if left is None else left
    return Brood(rates, draws["branching"], kernel, shape, past)
