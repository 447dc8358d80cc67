"""Advice that can be followed: only changes that the model takes for its data, and lacks so far."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from hawkes_ppl.events import Sequences
from hawkes_ppl.models.base import Model


def can_fit(model: Model, sequences: Sequences, **changes: Any) -> bool:
    """Return whether some method can fit the data once the model's arguments are changed."""
    try:
        changed = dataclasses.replace(model, priors=None, fixed=None, tied=None, **changes)
        return bool(changed.methods(sequences))
    except (TypeError, ValueError):  # it has no such argument, or refuses the combination
        return False


def usable(
    model: Model, sequences: Sequences, suggestions: Mapping[str, Mapping[str, Any]]
) -> list[str]:
    """Return the texts of the suggested arguments that are new to the model, and can be fitted."""
    return [
        text
        for text, changes in suggestions.items()
        if any(repr(getattr(model, name, None)) != repr(value) for name, value in changes.items())
        and can_fit(model, sequences, **changes)
    ]


def either(options: Sequence[str]) -> str:
    """Join some options: "a, b or c"."""
    return " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))


def unused_marks(
    sequences: Sequences, *, places: str | None = None, magnitudes: str | None = None
) -> list[str]:
    """Return a note on each column that the events have and the model ignores.

    The keywords are given for what it ignores, and say how to use that, or are empty.
    """
    columns = {
        "places": (sequences.locations, places),
        "magnitudes": (sequences.magnitudes, magnitudes),
    }
    return [
        f"The events have {name}, which this model ignores. {remedy}".strip()
        for name, (column, remedy) in columns.items()
        if column is not None and len(column) and remedy is not None
    ]
