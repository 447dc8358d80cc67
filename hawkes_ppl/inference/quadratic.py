"""Linear algebra on a Hessian that is a sum of small terms.

Each term has its own variables, and the last few, which all terms share. The matrix is then an
arrow, and is solved block by block with a Schur complement: in time linear in the terms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "terms size"]
Blocks = Float[np.ndarray, "terms size size"]

_FLOOR = 1e-10  # the least eigenvalue, once the diagonal is 1


def total(rows: Rows, num_shared: int) -> Rows:
    """Give every term the sum over terms, in the shared columns."""
    rows = rows.copy()
    shared = rows[:, rows.shape[1] - num_shared :]
    shared[:] = shared.sum(axis=0)
    return rows


def _positive(blocks: np.ndarray) -> np.ndarray:
    """Reflect negative eigenvalues, so that a step climbs away from a saddle."""
    floor = _FLOOR * np.eye(blocks.shape[-1])
    try:
        np.linalg.cholesky(blocks - floor)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(blocks)
        return (vectors * np.maximum(np.abs(values), _FLOOR)[..., None, :]) @ vectors.mT
    return blocks


class Curvature(NamedTuple):
    """Minus a Hessian, in variables divided by `1/scale` so that its diagonal is 1."""

    blocks: Blocks
    scale: Rows
    pinned: Bool[np.ndarray, "terms size"]  # held, or without any effect
    num_shared: int

    @classmethod
    def of(cls, hessian: Blocks, pinned: np.ndarray, num_shared: int) -> "Curvature":
        """Scale a Hessian, and make each term's own block positive definite."""
        diagonal = np.abs(total(np.einsum("tii->ti", hessian), num_shared))
        pinned = pinned | (diagonal < 1e-200)
        scale = np.sqrt(np.where(pinned, 1, diagonal))
        blocks = _pin(-hessian / scale[:, :, None] / scale[:, None, :], pinned)
        own = slice(blocks.shape[1] - num_shared)
        blocks[:, own, own] = _positive(blocks[:, own, own])
        return cls(blocks, scale, pinned, num_shared)

    def times(self, step: Rows) -> Rows:
        """Each term's matrix times a step."""
        return self.scale * (self.blocks @ (self.scale * step)[..., None])[..., 0]

    def solve(self, gradient: Rows, pinned: np.ndarray, damping: np.ndarray) -> Rows:
        """The damped Newton step for each term's gradient; 0 in the pinned variables."""
        pinned = pinned | self.pinned
        terms, size = gradient.shape
        own = size - self.num_shared
        weights = np.where(np.arange(size) < own, 1, 1 / terms)
        blocks = _pin(self.blocks, pinned) + damping[:, None, None] * np.diag(weights)
        right = np.where(pinned, 0, gradient / self.scale)[..., None]
        border = blocks[:, own:, :own]
        solved = np.linalg.solve(blocks[:, :own, :own], np.dstack([right[:, :own], border.mT]))
        step, lever = solved[..., :1], solved[..., 1:]
        if self.num_shared:
            schur = _positive((blocks[:, own:, own:] - border @ lever).sum(axis=0))
            shared = np.linalg.solve(schur, (right[:, own:] - border @ step).sum(axis=0))
            step = np.hstack([step - lever @ shared, np.tile(shared, (terms, 1, 1))])
        return np.where(pinned, 0, step[..., 0] / self.scale)

    def inverse(self) -> tuple[Blocks, Float[np.ndarray, "terms size shared"]]:
        """The covariance: within each term, plus `factor @ factor.T` across all of them."""
        terms, size = self.scale.shape
        own = size - self.num_shared
        within = np.zeros_like(self.blocks)
        within[:, :own, :own] = np.linalg.inv(self.blocks[:, :own, :own])
        border = self.blocks[:, own:, :own]
        lever = within[:, :own, :own] @ border.mT
        schur = _positive((self.blocks[:, own:, own:] - border @ lever).sum(axis=0))
        factor = np.hstack([-lever, np.tile(np.eye(self.num_shared), (terms, 1, 1))])
        factor = factor @ np.linalg.inv(np.linalg.cholesky(schur)).T
        unscale = np.where(self.pinned, 0, 1 / self.scale)[..., None]
        return unscale * within * unscale.mT, unscale * factor

    def variances(self) -> Rows:
        """The diagonal of the covariance; 0 for pinned variables."""
        within, factor = self.inverse()
        return np.einsum("tii->ti", within) + np.square(factor).sum(axis=2)


def _pin(blocks: Blocks, pinned: np.ndarray) -> Blocks:
    return np.where(pinned[:, :, None] | pinned[:, None, :], np.eye(pinned.shape[1]), blocks)
