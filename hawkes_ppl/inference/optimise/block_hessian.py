"""Linear algebra on a Hessian that is a sum of small terms.

Each term has its own variables, and the last few, which all terms share. The matrix is then an
arrow, and is solved block by block with a Schur complement: in time linear in the terms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "terms size"]
Blocks = Float[np.ndarray, "terms size size"]
Matrix = Float[np.ndarray, "size size"]

_FLOOR = 1e-10  # the least eigenvalue, once the diagonal is 1
_LARGEST = 1e3  # the largest entry off the diagonal, so that rounding stays far below the floor


def total(rows: Rows, num_shared: int) -> Rows:
    """Give every term the sum over terms, in the shared columns."""
    rows = rows.copy()
    shared = rows[:, rows.shape[1] - num_shared :]
    shared[:] = shared.sum(axis=0)
    return rows


def _positive(blocks: np.ndarray) -> np.ndarray:
    """Reflect negative eigenvalues, so that a step ascends away from a saddle."""
    # An eigenvalue below the rounding error of the largest would be lost in the product.
    norm = np.abs(blocks).sum(axis=-1).max(axis=-1, initial=0, keepdims=True)
    floor = np.maximum(_FLOOR, 100 * np.finfo(float).eps * norm)
    try:
        np.linalg.cholesky(blocks - floor[..., None] * np.eye(blocks.shape[-1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        return (vectors * np.maximum(np.abs(values), floor)[..., None, :]) @ vectors.mT
    return blocks


def positive_definite(covariance: Matrix) -> Matrix:
    """Return the covariance, changed only if rounding has left it without a Cholesky factor."""
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.abs(np.diag(covariance)))
        scale = np.where(scale > 0, scale, 1)
        return _positive(covariance / scale[:, None] / scale) * scale[:, None] * scale
    return covariance


def _equilibrate(hessian: Blocks, scale: Rows, num_shared: int) -> Rows:
    """Raise the scales until no entry of the scaled Hessian is above `_LARGEST`.

    A link whose kernel is all but 0 at every event has next to no second derivative in its
    branching, but an ordinary mixed one with its decay. Of two such variables, the one with the
    smaller scale is raised.
    """
    entries = np.abs(hessian) / _LARGEST
    needed = (entries / np.maximum(scale[:, None, :], np.sqrt(entries))).max(axis=2)
    shared = needed[:, needed.shape[1] - num_shared :]
    shared[:] = shared.max(axis=0)
    return np.maximum(scale, needed)


class BlockArrowHessian(NamedTuple):
    """Minus a Hessian, in variables divided by `1/scale` so that its diagonal is at most 1."""

    blocks: Blocks
    scale: Rows
    pinned: Bool[np.ndarray, "terms size"]  # fixed, without any effect, or not finite
    num_shared: int

    @classmethod
    def of(cls, hessian: Blocks, pinned: np.ndarray, num_shared: int) -> "BlockArrowHessian":
        """Scale a Hessian, and make each term's own block positive definite."""
        diagonal = np.abs(total(np.einsum("tii->ti", hessian), num_shared))
        pinned = pinned | (diagonal < 1e-200) | ~np.isfinite(diagonal)
        pinned |= total(~np.isfinite(_pin(hessian, pinned)).all(axis=2), num_shared)
        hessian = _pin(hessian, pinned)
        scale = _equilibrate(hessian, np.sqrt(np.where(pinned, 1, diagonal)), num_shared)
        blocks = _pin(-hessian / scale[:, :, None] / scale[:, None, :], pinned)
        unshared = slice(blocks.shape[1] - num_shared)
        blocks[:, unshared, unshared] = _positive(blocks[:, unshared, unshared])
        return cls(blocks, scale, pinned, num_shared)

    def times(self, step: Rows) -> Rows:
        """Multiply each term's matrix by a step."""
        return self.scale * (self.blocks @ (self.scale * step)[..., None])[..., 0]

    def solve(self, gradient: Rows, pinned: np.ndarray, damping: np.ndarray) -> Rows:
        """Return the damped Newton step for each term's gradient; 0 in the pinned variables."""
        pinned = pinned | self.pinned
        terms, size = gradient.shape
        num_unshared = size - self.num_shared
        weights = np.where(np.arange(size) < num_unshared, 1, 1 / terms)
        blocks = _pin(self.blocks, pinned) + damping[:, None, None] * np.diag(weights)
        right = np.where(pinned, 0, gradient / self.scale)[..., None]
        border = blocks[:, num_unshared:, :num_unshared]
        solved = np.linalg.solve(
            blocks[:, :num_unshared, :num_unshared], np.dstack([right[:, :num_unshared], border.mT])
        )
        step = solved[..., :1]
        coupling = solved[..., 1:]
        if self.num_shared:
            schur = _positive(
                (blocks[:, num_unshared:, num_unshared:] - border @ coupling).sum(axis=0)
            )
            shared = np.linalg.solve(schur, (right[:, num_unshared:] - border @ step).sum(axis=0))
            step = np.hstack([step - coupling @ shared, np.tile(shared, (terms, 1, 1))])
        return np.where(pinned, 0, step[..., 0] / self.scale)

    def inverse(self) -> tuple[Blocks, Float[np.ndarray, "terms size shared"]]:
        """Return the covariance: a block within each term, plus `factor @ factor.T` across them."""
        terms, size = self.scale.shape
        num_unshared = size - self.num_shared
        within = np.zeros_like(self.blocks)
        within[:, :num_unshared, :num_unshared] = np.linalg.inv(
            self.blocks[:, :num_unshared, :num_unshared]
        )
        border = self.blocks[:, num_unshared:, :num_unshared]
        coupling = within[:, :num_unshared, :num_unshared] @ border.mT
        schur = _positive(
            (self.blocks[:, num_unshared:, num_unshared:] - border @ coupling).sum(axis=0)
        )
        factor = np.hstack([-coupling, np.tile(np.eye(self.num_shared), (terms, 1, 1))])
        factor = factor @ np.linalg.inv(np.linalg.cholesky(schur)).T
        unscale = np.where(self.pinned, 0, 1 / self.scale)[..., None]
        return unscale * within * unscale.mT, unscale * factor

    def variances(self) -> Rows:
        """Return the diagonal of the covariance; 0 for pinned variables."""
        within, factor = self.inverse()
        return np.einsum("tii->ti", within) + np.square(factor).sum(axis=2)

    def singular(self, variances: Rows) -> Bool[np.ndarray, "terms size"]:
        """Return where the variances come from the floor on the eigenvalues, and not the data."""
        return np.sqrt(variances) * self.scale > np.sqrt(0.05 / _FLOOR)


def _pin(blocks: Blocks, pinned: np.ndarray) -> Blocks:
    return np.where(pinned[:, :, None] | pinned[:, None, :], np.eye(pinned.shape[1]), blocks)
