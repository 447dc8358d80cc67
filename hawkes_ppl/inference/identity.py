"""What tells one fit from another, for checkpoints and for the processes of one job."""

import hashlib
from typing import Any

import jax
import numpy as np

from hawkes_ppl.events.events import MARKS, PER_EVENT
from hawkes_ppl.inference.prior_dict import by_name
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.models.raw_values import Tied


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in jax.tree.leaves(parts):
        if isinstance(part, str):
            digest.update(part.encode())
        else:
            values = np.asarray(part, float)
            values = np.where(np.isnan(values), np.nan, values)
            digest.update(str(values.shape).encode() + values.tobytes())
    return digest.hexdigest()


def identity_of(problem: Problem, settings: dict[str, Any]) -> dict[str, str]:
    """Return what a checkpoint must share with the run that resumes it, by its name in errors."""
    sequences, model = problem.sequences, problem.model
    windows = [
        (own.start, whole.start, own.end, len(own), own._gaps, whole.initial_state)
        for own, whole in zip(sequences, sequences.wholes, strict=True)
    ]
    used = [name for name in PER_EVENT if name not in MARKS]  # those are in a model's fingerprint
    columns = [[getattr(whole, name) for name in used] for whole in sequences.wholes]
    found = {
        "the data": _digest(windows, columns, repr((sequences.labels, sequences.state_labels))),
        "the model": _digest(
            repr(model._static()),
            problem.fixed,
            [each.first for each in problem.layout.those(Tied)],
            model._fingerprint(sequences),
        ),
        "the priors": _digest(by_name(dict(problem.priors))),
        "init": _digest(list(problem.init), problem.init),
    }
    return found | {name: repr(value) for name, value in settings.items()}


def check_agreement(placement: Placement, identity: dict[str, str]) -> None:
    """Refuse processes that were given different work."""
    first, *others = placement.exchange(identity)
    for rank, other in enumerate(others, 1):
        if differing := [name for name in {**first, **other} if first.get(name) != other.get(name)]:
            raise ValueError(
                f"Process {rank} differs from process 0 in {', '.join(differing)}. Give every "
                "process the same data and arguments."
            )
