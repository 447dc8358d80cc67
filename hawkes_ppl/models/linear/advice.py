"""What a fit of a linear model tells its user about the kernel."""

from functools import partial
from typing import Any

import jax
import numpy as np

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.kernels.features import mass_error
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.linear.restarts import SIGNIFICANT, missing_time_scale
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.event_index import EventTable
from hawkes_ppl.numerics.lag_quadrature import event_rules


def rounding_notes(branching: np.ndarray, decay: Any, sequences: Sequences) -> list[str]:
    """Return a note if times are rounded coarsely for the fastest link, or are often tied.

    Rounding pulls the fitted time scale up, so that scale alone cannot show it.
    """
    step, fastest = 1 / sequences.scales.fastest, np.max(decay * (branching > 0.01))
    ties, count = np.count_nonzero(sequences.waits == 0), len(sequences.waits)
    if ties <= count / 100 or (fastest * step < 0.1 and ties <= count / 10) or ties == count:
        return []
    scale = f" The fitted time scale is 1/decay = {1 / fastest:.3g}." if fastest else ""
    return [
        f"{ties:,} events share their time with an earlier one, and times look rounded to "
        f"{step:.3g}.{scale} Ties do not excite each other, so fast excitation is missed, and "
        "decays come out too low. Use finer times if you can."
    ]


def kernel_advice(process: LinearProcess, table: EventTable, sequences: Sequences) -> list[str]:
    """Say which kernel to try, if a score test finds what the exponential one misses."""
    index = jax.device_put(process.kernel._index(table))
    score, decay = missing_time_scale(process, index, sequences.scales)
    if score < 0:
        return [
            f"Fewer events follow at lags below about {1 / decay:.2g} than the exponential kernel "
            f"expects ({-score:.0f} standard deviations), so the effect seems delayed. Try "
            "kernel='gamma' or 'nonparametric', or latency= if the delay is known."
        ]
    advice = (
        f"The events show a second time scale, of about {1 / decay:.2g} ({score:.0f} standard "
        "deviations). Try hp.SumOfExponentials(2), kernel='power-law' or 'nonparametric'. If that "
        "scale is long, try a baseline that varies too."
    )
    return [advice] * (score > SIGNIFICANT)


def quadrature_warnings(kernel: Kernel, params: Params, table: EventTable) -> list[str]:
    """Warn if a kernel without a recursion has a peak that the rule for its sums cannot resolve."""
    if kernel._fixed_components:
        return []
    density, distribution = (partial(f, xp=np) for f in (kernel._density, kernel._distribution))
    rule = event_rules(table, np.zeros(0, int))[1]
    with np.errstate(all="ignore"):
        error = np.abs(mass_error(density, distribution, params, rule, np))
    message = (
        "A kernel's peak is so narrow, behind so many events, that the likelihood is inaccurate: "
        f"its mass is off by {error.max():.0%}. Pass most of the delay as latency=."
    )
    return [message] * bool(error.max() > 0.01)
