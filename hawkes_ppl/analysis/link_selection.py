"""Selecting links by their posterior probabilities."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Matrix = Float[np.ndarray, "target source"]

_ROUNDING = 1e-12  # 1 − 0.95 is above 0.05 in floating point


def check_false_discovery_rate(rate: Any) -> None:
    """Refuse anything but a number from 0 to 1."""
    if isinstance(rate, bool) or not (isinstance(rate, numbers.Real) and 0 <= float(rate) <= 1):
        raise ValueError(
            f"false_discovery_rate must be a number from 0 to 1, such as 0.05, not {rate!r}."
        )


def rank_links(probabilities: Matrix, branching: Matrix) -> Int[np.ndarray, " links"]:
    """Return the links' flat positions, the most probable first, and among equals the strongest."""
    return np.lexsort((-branching.ravel(), -probabilities.ravel()))


def select_links(
    probabilities: Matrix, branching: Matrix, false_discovery_rate: float | None
) -> Bool[np.ndarray, "target source"]:
    """Return the most probable links, as many as keep to the false discovery rate.

    The expected rate of a set of links is the mean of 1 − probability over them. Without a rate,
    the links of probability over one half are selected. One of probability 0 never is.
    """
    if false_discovery_rate is None:
        return probabilities > 0.5
    check_false_discovery_rate(false_discovery_rate)
    order = rank_links(probabilities, branching)[: np.count_nonzero(probabilities)]
    rates = np.cumsum(1 - probabilities.ravel()[order]) / np.arange(1, len(order) + 1)
    selected = np.zeros(probabilities.shape, bool)
    selected.flat[order[rates <= false_discovery_rate + _ROUNDING]] = True
    return selected


def describe_rule(false_discovery_rate: float | None) -> str:
    """Return the words that follow "selected" in a caption."""
    if false_discovery_rate is None:
        return "by a probability over one half"
    return f"at a false discovery rate of {100 * float(false_discovery_rate):.3g}%"
