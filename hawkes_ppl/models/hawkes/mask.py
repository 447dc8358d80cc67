"""The mask of links that may exist."""

from typing import Any

import numpy as np
from jaxtyping import Bool


def check_mask(mask: Any) -> Bool[np.ndarray, "target source"] | None:
    """A user's mask as a square, read-only array of booleans."""
    if mask is None:
        return None
    values = np.array(mask)
    if values.ndim != 2 or len(values) != len(values.T) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            "mask must be a square [target, source] matrix: True where a link may exist, and "
            "False where it is absent."
        )
    links = values.astype(bool)
    links.flags.writeable = False
    return links


def allowed_links(mask: np.ndarray | None, size: int) -> Bool[np.ndarray, "target source"]:
    """The mask for `size` types."""
    if mask is not None and len(mask) != size:
        raise ValueError(
            f"mask has the shape {mask.shape}, but there are {size} types. Give it a row and a "
            "column for each, in the order of events.labels."
        )
    return np.ones((size, size), bool) if mask is None else mask
