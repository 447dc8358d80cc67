"""A kernel on a grid of equal steps of time, for parents that lie uniformly in their steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.parameters import Params

_SHORTEST = 1e-6  # steps: the width of the first cell
_NEAR = 5.0  # steps, up to which the cells widen geometrically
_NEAR_CELLS = 160
_FAR_RATIO = 1.02  # of the borders of the cells beyond the grid


class LagCells(NamedTuple):
    """Narrow cells of lags, each of which stands for a kernel's mass in it at its middle."""

    borders: Float[np.ndarray, " cell+1"]
    step: float
    num_steps: int

    @classmethod
    def of(cls, step: float, num_steps: int, longest: float) -> "LagCells":
        """Cover the lags of `num_steps` steps by half steps or less, and on to `longest`."""
        near = np.geomspace(_SHORTEST, _NEAR, _NEAR_CELLS)
        even = np.arange(_NEAR + 0.5, max(num_steps, _NEAR) + 1, 0.5)
        num_far = np.ceil(np.log(max(longest / step / even[-1], 1)) / np.log(_FAR_RATIO))
        far = even[-1] * _FAR_RATIO ** np.arange(1, num_far + 1)
        return cls(step * np.r_[0, near, even, far], step, num_steps)

    @property
    def middles(self) -> Float[np.ndarray, " cell"]:
        """The lag that each cell stands for."""
        return (self.borders[1:] + self.borders[:-1]) / 2

    def masses(
        self, kernel: Kernel, params: Params, latency: float
    ) -> Float[np.ndarray, "... cell"]:
        """Return each kernel's mass in each cell."""
        by_cell = {name: value[..., None] for name, value in params.items()}
        with np.errstate(divide="ignore"):  # a survival function may reach 0
            logs = kernel.log_survival(by_cell, np.maximum(self.borders - latency, 0), np)
        return -np.diff(np.exp(logs), axis=-1)

    def by_step(self, masses: Float[np.ndarray, "... cell"]) -> Float[np.ndarray, "... step"]:
        """Return the share of the children that fall 0, 1, 2, ... steps after their parent.

        A child at the lag (k + f) steps falls k steps later with the probability 1 − f, and
        otherwise k + 1. That keeps the mean lag, even where the kernel is far shorter than a step.
        """
        whole, fraction = np.divmod(self.middles / self.step, 1)
        cells = np.tile(np.arange(len(whole)), 2)
        steps = np.r_[whole, whole + 1].astype(np.int64)
        probabilities = np.r_[1 - fraction, fraction]
        inside = steps < self.num_steps
        shares = sparse.csr_array(
            (probabilities[inside], (cells[inside], steps[inside])), (len(whole), self.num_steps)
        )
        return (masses.reshape(-1, len(whole)) @ shares).reshape(*masses.shape[:-1], -1)
