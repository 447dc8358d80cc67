"""The memory that a linear model needs."""

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.linear.parts import Parts


def memory_bytes(parts: Parts, sequences: Sequences, method: str | None) -> float | None:
    """Estimate that of the data and one pass over them, or leave it to the general rule."""
    if sequences._is_rounded:
        if method in (None, "binned"):
            return sequences._by_row._size * 100.0
        return sequences._size * 4000.0
    if per_event := parts.evaluator.bytes_per_event(len(sequences.labels)):
        return len(sequences.times) * per_event * (20 if parts.marks.weights_vary else 1)
    if any(part.role not in ("baseline", "links") for part in parts.supports(sequences)):
        return None
    events = len(sequences.times)
    types = len(sequences.labels)
    num_tables = types if parts.kernel_axes else 1
    # A sweep holds all the targets' tables. Beyond some size the likelihood holds just one.
    per_event = 170.0
    if method in ("gibbs", "metropolis", "mcem"):
        per_event += 250 + 20 * num_tables
    if types >= 64 and num_tables == 1:
        per_event += 500
    return events * per_event + min(25.0 * events * types, 0.8e9)
