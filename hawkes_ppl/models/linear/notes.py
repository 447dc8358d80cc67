"""The note that the times of the events are rounded too coarsely for the fitted kernels."""

from typing import Any

import numpy as np

from hawkes_ppl.events.sequences import Sequences


def rounding_notes(branching: np.ndarray, decay: Any, sequences: Sequences) -> list[str]:
    """A note where times are rounded coarsely beside the fastest link, or beside the waits.

    Rounding pulls the fitted time scale up, so that scale alone cannot show it.
    """
    step, fastest = 1 / sequences.scales.fastest, np.max(decay * (branching > 0.01))
    ties, waits = np.count_nonzero(sequences.waits == 0), len(sequences.waits)
    if ties <= waits / 100 or (fastest * step < 0.1 and ties <= waits / 10) or ties == waits:
        return []
    scale = f" The fitted time scale is 1/decay = {1 / fastest:.3g}." if fastest else ""
    return [
        f"{ties:,} events share their time with an earlier one, and times look rounded to "
        f"{step:.3g}.{scale} Ties do not excite each other, so fast excitation is missed, and "
        "decays come out too low. Use finer times if you can."
    ]
