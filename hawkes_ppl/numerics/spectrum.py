"""Whether bursts die out."""

import numpy as np
from jaxtyping import Float


def radii(matrices: Float[np.ndarray, "*draws target source"]) -> Float[np.ndarray, "*draws"]:
    """The largest absolute eigenvalue of each."""
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0)
