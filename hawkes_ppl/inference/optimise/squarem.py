"""A monotone fixed-point iteration, accelerated by SQUAREM (Varadhan and Roland, 2008).

Two updates give a direction to extrapolate in. An extrapolation that lowers the objective is
rejected, so the objective never decreases.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from jaxtyping import Float

from hawkes_ppl.progress import progress_bar

Vector = Float[np.ndarray, " coordinates"]
Terms = Float[np.ndarray, " terms"]
Path = Iterator[tuple[Vector, Terms]]
Update = Callable[[Vector], tuple[Vector, Terms]]  # the next point, and the given one's objective


def iterate(update: Update, here: Vector) -> Path:
    """Yield each iterate of the plain fixed-point iteration, with its objective."""
    while True:
        after, terms = update(here)
        yield here, terms
        here = after


def accelerate(
    update: Update, here: Vector, lower: Vector | float = -np.inf, upper: Vector | float = np.inf
) -> Path:
    """Yield each iterate of SQUAREM, with its objective. A step takes three updates."""
    longest = 4.0
    while True:
        once, terms = update(here)
        yield here, terms
        twice, passed = update(once)
        change = once - here
        second = twice - 2 * once + here
        # Entries that tend to 0 move steadily for ever, and must not set the step length.
        weight = np.abs(change) < 0.5 * np.abs(second) * longest**2
        ratio = np.linalg.norm(change[weight]) / max(float(np.linalg.norm(second[weight])), 1e-300)
        length = float(np.clip(ratio if weight.any() else longest, 1, longest))
        shift = np.clip(2 * length * change + length**2 * second + here - twice, -2, 2)
        stabilised, reached = update(np.clip(twice + shift, lower, upper))
        if reached.sum() >= passed.sum() and np.isfinite(stabilised).all():
            here = stabilised
            if length == longest:
                longest *= 2
        else:
            here = twice
            longest = max(length / 2, 2)


def follow(
    path: Path, num_steps: int, tolerance: float, label: str, progress: bool | None
) -> tuple[Vector, Float[np.ndarray, " steps"]]:
    """Iterate until three steps gain less than `tolerance`. Return the end, and every value."""
    values: list[float] = []
    with progress_bar(None, label, progress) as bar:
        for point, terms in islice(path, num_steps + 1):  # noqa: B007
            values.append(terms.sum())
            bar.update()
            if not np.isfinite(values[-1]):
                break
            if len(values) > 3 and values[-1] - values[-4] < tolerance:
                break
    return point, np.array(values)
