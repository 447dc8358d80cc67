"""A Hessian's linear algebra on its unpinned variables alone.

At the maximum of a large network most links are pinned at 0. Factorising a term's block takes the
cube of its size, so leaving those out saves nearly all the time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkes_ppl.inference.optimise.block_hessian import BlockArrowHessian, Blocks, Rows

_LEAST_SIZE = 64  # of a block, from which leaving variables out repays its cost
_MOST_KEPT = 0.75  # the share of a block's variables, likewise


class CompactHessian(NamedTuple):
    """A `BlockArrowHessian` of some of each term's variables, which takes and gives whole rows.

    Attributes:
        columns: The variables that each term keeps: all unpinned ones, and the shared ones last.
    """

    inner: BlockArrowHessian
    columns: Int[np.ndarray, "terms kept"]
    size: int

    def _kept(self, rows: np.ndarray) -> np.ndarray:
        return np.take_along_axis(rows, self.columns, axis=1)

    def _whole(self, kept: np.ndarray, elsewhere: float | bool) -> np.ndarray:
        rows = np.full((len(kept), self.size, *kept.shape[2:]), elsewhere, kept.dtype)
        rows[np.arange(len(kept))[:, None], self.columns] = kept
        return rows

    @property
    def scale(self) -> Rows:
        """Each variable's scale; 1 for a pinned one."""
        return self._whole(self.inner.scale, 1.0)

    @property
    def pinned(self) -> Bool[np.ndarray, "terms size"]:
        """The variables that do not move."""
        return self._whole(self.inner.pinned, True)

    def times(self, step: Rows) -> Rows:
        """Multiply each term's matrix by a step. The rows of pinned variables mean nothing."""
        return self._whole(self.inner.times(self._kept(step)), 0.0)

    def solve(self, gradient: Rows, pinned: np.ndarray, damping: np.ndarray) -> Rows:
        """Return the damped Newton step for each term's gradient; 0 in the pinned variables."""
        return self._whole(self.inner.solve(self._kept(gradient), self._kept(pinned), damping), 0.0)

    def inverse(self) -> tuple[Blocks, Float[np.ndarray, "terms size shared"]]:
        """Return the covariance: a block within each term, plus `factor @ factor.T` across them."""
        within, factor = self.inner.inverse()
        return self._whole(self._whole(within, 0.0).mT, 0.0), self._whole(factor, 0.0)

    def variances(self) -> Rows:
        """Return the diagonal of the covariance; 0 for pinned variables."""
        return self._whole(self.inner.variances(), 0.0)

    def singular(self, variances: Rows) -> Bool[np.ndarray, "terms size"]:
        """Return where the variances come from the floor on the eigenvalues, and not the data."""
        return self._whole(self.inner.singular(self._kept(variances)), False)


def factorised(
    hessian: Blocks, pinned: Bool[np.ndarray, "terms size"], num_shared: int
) -> BlockArrowHessian | CompactHessian:
    """Return `BlockArrowHessian.of` the same, or its compact form where that is faster."""
    num_terms, size = pinned.shape
    num_own = size - num_shared
    num_kept = max(int(np.sum(~pinned[:, :num_own], axis=1).max(initial=0)), 1)
    if size < _LEAST_SIZE or num_kept > _MOST_KEPT * num_own:
        return BlockArrowHessian.of(hessian, pinned, num_shared)
    unpinned_first = np.argsort(pinned[:, :num_own], axis=1, kind="stable")
    shared = np.tile(np.arange(num_own, size), (num_terms, 1))
    columns = np.hstack([unpinned_first[:, :num_kept], shared])
    term = np.arange(num_terms)[:, None]
    blocks = hessian[term[..., None], columns[:, :, None], columns[:, None, :]]
    inner = BlockArrowHessian.of(blocks, pinned[term, columns], num_shared)
    return CompactHessian(inner, columns, size)
