"""Which methods can keep entries equal, as `tied=` asks."""

from collections.abc import Sequence

from hawkes_ppl.errors import listing

GENERAL = ("nuts", "imh", "mle", "adam")  # they need only the likelihood, in shards or raw values
KEEP_TIES = (*GENERAL, "svi", "augmented")


def keeping_ties(methods: Sequence[str]) -> tuple[str, ...]:
    """Return those of a model's methods that move one raw value for each group of entries."""
    usable = tuple(name for name in methods if name in KEEP_TIES)
    if not usable:
        raise ValueError(
            f"tied= needs one of {listing(GENERAL)}. This model has only {listing(methods)}."
        )
    return usable


def cannot_tie(method: str, others: Sequence[str]) -> ValueError:
    """Return the refusal of `tied=` by a method."""
    return ValueError(f"{method} cannot keep entries equal, as tied= asks. Use {listing(others)}.")
