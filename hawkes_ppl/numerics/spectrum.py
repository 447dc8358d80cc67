"""The spectral radius of a branching matrix, which decides whether the process is stationary."""

import numpy as np
from jaxtyping import Float


def radii(matrices: Float[np.ndarray, "*draws target source"]) -> Float[np.ndarray, "*draws"]:
    """Return the largest absolute eigenvalue of each matrix."""
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0)
