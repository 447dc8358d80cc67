"""The spectral radius of a branching matrix, which decides whether the process is stationary."""

import numpy as np
from jaxtyping import Float


def radii(matrices: Float[np.ndarray, "*draws target source"]) -> Float[np.ndarray, "*draws"]:
    """Return the largest absolute eigenvalue of each matrix. A single entry may be infinite."""
    eigenvalues = matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)
    return np.abs(eigenvalues).max(axis=-1, initial=0)
