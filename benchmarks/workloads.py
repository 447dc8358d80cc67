"""The processes that the benchmarks draw their data from."""

from typing import Any

import numpy as np
from scipy import stats

ROWS = [(1, 1_000_000), (2, 100_000), (10, 100_000), (50, 100_000)]
DECAY = 2.0


DECAYS = (0.2, 2.0, 20.0)  # of a sum of exponentials
BUMP = {"baseline": 0.5, "branching": 0.6, "shape": 8.0, "scale": 0.25}  # a gamma kernel
BUMP_END = 16_000.0
LAGS = (np.arange(6000) + 0.5) / 200


def bump_error(influence: np.ndarray) -> float:
    """The L1 distance of an estimate at `LAGS` from the bump's influence, over its branching."""
    truth = stats.gamma.pdf(LAGS, BUMP["shape"], scale=BUMP["scale"])
    return float(np.abs(np.ravel(influence) / BUMP["branching"] - truth).sum() / 200)


def process(types: int, events: int) -> tuple[dict[str, Any], float]:
    """Parameters (uneven, half self-excitation, spectral radius 0.7) and the end of a window."""
    rng = np.random.default_rng(types)
    branching = rng.random((types, types)) + np.eye(types) * types / 2
    branching *= 0.7 / np.abs(np.linalg.eigvals(branching)).max()
    baseline = rng.uniform(0.25, 0.75, types)
    rate = np.linalg.solve(np.eye(types) - branching, baseline).sum()
    return {"baseline": baseline, "branching": branching, "decay": DECAY}, events / rate


def marked_process(types: int, events: int) -> tuple[dict[str, Any], float]:
    """The same, with gamma jumps of shape 2 about the same means."""
    params, end = process(types, events)
    jumps = {"jump_shape": 2.0, "jump_rate": 2 / (params.pop("branching") * DECAY)}
    return params | jumps | {"initial_excitation": 0.1}, end


def sparse_network(
    types: int, events: int, seed: int = 0, density: float | None = None
) -> tuple[dict[str, Any], float]:
    """Parameters under which most links are absent, and the end of a window.

    Each type excites itself. Each other link is present with the probability `density`, which by
    default is max(0.1, 1.5/types).
    """
    rng = np.random.default_rng(seed)
    present = rng.random((types, types)) < (density or max(0.1, 1.5 / types))
    branching = present * rng.uniform(0.1, 0.4, (types, types))
    np.fill_diagonal(branching, rng.uniform(0.2, 0.4, types))
    branching *= min(1, 0.7 / np.abs(np.linalg.eigvals(branching)).max())
    baseline = np.full(types, 0.1)
    rate = np.linalg.solve(np.eye(types) - branching, baseline).sum()
    return {"baseline": baseline, "branching": branching, "decay": DECAY}, events / rate
