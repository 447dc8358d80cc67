"""Positions among events, on the host."""

import numpy as np
from jaxtyping import Bool, Int


def first_of_runs(continues: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """For each row, the first of the run that it continues."""
    return np.maximum.accumulate(np.where(continues, 0, np.arange(len(continues))))


def renumbered(kept: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows+1"]:
    """Each row's position among the kept ones, or −1. The position −1 stays −1."""
    return np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
