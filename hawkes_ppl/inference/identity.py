"""What tells one fit from another, for checkpoints and for the processes of one job."""

from hawkes_ppl.events.rows import MARKS, PER_EVENT
from hawkes_ppl.inference.digest import digest
from hawkes_ppl.inference.prior_dict import by_name
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.models.raw_values import Tied


def digests_of(problem: Problem) -> dict[str, str]:
    """Return what a checkpoint must share with the run that resumes it, by its name in errors."""
    sequences = problem.sequences
    model = problem.model
    windows = [
        (events.start, whole.start, events.end, len(events), events._gaps, whole.initial_state)
        for events, whole in zip(sequences, sequences.wholes, strict=True)
    ]
    used = [name for name in PER_EVENT if name not in MARKS]  # those are in a model's fingerprint
    columns = [[whole._rows.repeated(name) for name in used] for whole in sequences.wholes]
    shrinkage = [repr(problem.shrinkage)] if problem.shrinkage else []
    return {
        "the data": digest(windows, columns, repr((sequences.labels, sequences.state_labels))),
        "the model": digest(
            repr(model._static()),
            problem.fixed,
            [tie.first for tie in problem.layout.those(Tied)],
            model._fingerprint(sequences),
        ),
        "the priors": digest(by_name(dict(problem.priors)), *shrinkage),
        "init": digest(list(problem.init), problem.init),
    }


def check_agreement(placement: Placement, identity: dict[str, str]) -> None:
    """Refuse processes that were given different work."""
    first, *others = placement.exchange(identity)
    for rank, other in enumerate(others, 1):
        if differing := [name for name in {**first, **other} if first.get(name) != other.get(name)]:
            raise ValueError(
                f"Process {rank} differs from process 0 in {', '.join(differing)}. Give every "
                "process the same data and arguments."
            )
