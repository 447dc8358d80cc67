"""A fixed-point iteration that climbs, sped up by SQUAREM (Varadhan and Roland, 2008).

Two updates give a direction to leap in. A leap that lands lower is not taken, so the objective
never falls.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.runtime.progress import progress_bar

Vector = Float[np.ndarray, " coordinates"]
Terms = Float[np.ndarray, " terms"]
Path = Iterator[tuple[Vector, Terms]]


def iterate(update: Callable[[Vector], tuple[Vector, Terms]], here: Vector) -> Path:
    """The plain iteration. `update` gives the next point, and the objective at the given one."""
    while True:
        after, terms = update(here)
        yield here, terms
        here = after


def accelerate(
    update: Callable[[Vector], tuple[Vector, Terms]],
    here: Vector,
    lower: Any = -np.inf,
    upper: Any = np.inf,
) -> Path:
    """The same with leaps. A step takes three updates."""
    longest = 4.0
    while True:
        once, terms = update(here)
        yield here, terms
        twice, passed = update(once)
        change, bend = once - here, twice - 2 * once + here
        # Entries that are on their way to 0 move steadily for ever, and must not set the leap.
        weight = np.abs(change) < 0.5 * np.abs(bend) * longest**2
        ratio = np.linalg.norm(change[weight]) / max(float(np.linalg.norm(bend[weight])), 1e-300)
        length = float(np.clip(ratio if weight.any() else longest, 1, longest))
        leap = twice + np.clip(2 * length * change + length**2 * bend + here - twice, -2, 2)
        landed, reached = update(np.clip(leap, lower, upper))
        if reached.sum() >= passed.sum() and np.isfinite(landed).all():
            here, longest = landed, longest * (2 if length == longest else 1)
        else:
            here, longest = twice, max(length / 2, 2)


def follow(
    path: Path, num_steps: int, tolerance: float, label: str, progress: bool | None
) -> tuple[Vector, Float[np.ndarray, " steps"]]:
    """Go on until three steps gain less than the tolerance. It gives the end, and every value."""
    values: list[float] = []
    with progress_bar(None, label, progress) as bar:
        for point, terms in islice(path, num_steps + 1):  # noqa: B007
            values.append(terms.sum())
            bar.update()
            if not np.isfinite(values[-1]) or (
                len(values) > 3 and values[-1] - values[-4] < tolerance
            ):
                break
    return point, np.array(values)
