"""What a fit of a linear model tells its user about the kernel."""

import jax
import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.capabilities.checks import Messages
from hawkes_ppl.models.linear.compatibility import combine
from hawkes_ppl.models.linear.evaluators.choice import evaluator_of
from hawkes_ppl.models.linear.observation.large_counts.binned import on_one_grid
from hawkes_ppl.models.linear.observation.large_counts.dispersion import check_dispersion
from hawkes_ppl.models.linear.observation.part import ROUNDED
from hawkes_ppl.models.linear.parts import Parts
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.remedies import LONGER_KERNELS, kernels_named
from hawkes_ppl.models.linear.restarts import SIGNIFICANT, missing_time_scale
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.models.suggestions import either, usable
from hawkes_ppl.models.ties import OFF_GRID, check_ties, check_unseen_parents
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.lag_quadrature import grid_step

_TOO_FAST = 4.0  # decay × resolution
_PASS_RESOLUTION = (
    "Pass resolution={step:.8g} with the events (on the command line, --time-resolution), or use "
    "finer times."
)


def _short_kernel(fastest: float, sequences: Sequences) -> Messages:
    length = sequences._interval_lengths.median()
    if not fastest * length > _TOO_FAST:
        return Messages(notes=[])
    note = (
        f"Most children fall in their parent's interval, of length {length:.3g}. The data then "
        "show that the kernel is short, but hardly how short, so its interval is wide and depends "
        "on the prior. The branching ratio rests on how much more the counts vary than Poisson "
        "counts, so any other noise in them raises it. hp.DiscreteHawkes allows for such noise."
    )
    return Messages(notes=[note])


def rounding(parts: Parts, params: Params, sequences: Sequences) -> Messages:
    """Say what rounded times or ties mean for a fit, and whether counts vary as it allows."""
    branching = parts.marks.branching(params)
    decay, _ = parts.kernel._time_scales(parts.kernel_params(params))
    fastest = float(np.max(decay * (branching > 0.01)))
    if not sequences._is_rounded:
        if parts.observation.is_partial(sequences):
            unseen_parents = check_unseen_parents(sequences, fastest)
            if unseen_parents.warnings:
                return unseen_parents
        takes_rounded = all(combine(ROUNDED, part) for part in parts.supports(sequences))
        remedy = _PASS_RESOLUTION if takes_rounded else "Use finer times."
        return check_ties(sequences, fastest, float(branching.max()), remedy)
    # Weights and hidden types add variance of their own.
    if on_one_grid(sequences) and not (parts.marks.weights_vary or parts.observation.hidden):
        dispersion = check_dispersion(parts, params, sequences)
        if dispersion.warnings:
            return dispersion
    return _short_kernel(fastest, sequences)


def kernel_advice(
    model: Model, process: LinearProcess, table: EventTable, sequences: Sequences
) -> list[str]:
    """Say which kernel to try, if a score test finds what the exponential one misses."""
    index = jax.device_put(evaluator_of(process.kernel).index(table))
    score, decay = missing_time_scale(process, index, sequences.scales)
    two_digits = float(f"{1 / decay:.2g}")
    lag = f"{two_digits:g} {sequences.unit}s" if sequences.unit else f"{two_digits:g}"
    if score < 0 and 1 / decay < 2 * grid_step(sequences.waits, OFF_GRID):
        return []  # the clock has no shorter lags
    if score < 0:
        kernels = usable(model, sequences, kernels_named("gamma", "nonparametric"))
        return [
            f"Fewer events follow at lags below about {lag} than the exponential kernel "
            f"expects ({-score:.0f} standard deviations), so the effect seems delayed. Try "
            f"{either([*kernels, 'a longer latency= if the delay is known'])}."
        ]
    kernels = usable(model, sequences, LONGER_KERNELS | kernels_named("nonparametric"))
    advice = (
        f"The events show a second time scale, of about {lag} ({score:.0f} standard "
        f"deviations). Try {either([*kernels, 'a baseline that varies if that scale is long'])}."
    )
    return [advice] if score > SIGNIFICANT else []
