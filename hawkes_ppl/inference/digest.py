"""A short text that changes whenever some arrays or texts do."""

import hashlib
from typing import Any

import jax
import numpy as np


def digest(*parts: Any) -> str:
    """Return the SHA-256 of the leaves of some pytrees. Files hold it, so it never changes."""
    hashed = hashlib.sha256()
    for part in jax.tree.leaves(parts):
        if isinstance(part, str):
            hashed.update(part.encode())
        else:
            values = np.asarray(part, float)
            values = np.where(np.isnan(values), np.nan, values)
            hashed.update(str(values.shape).encode() + values.tobytes())
    return hashed.hexdigest()
