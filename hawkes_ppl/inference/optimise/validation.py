"""The choice of an L1 penalty by the log-likelihood of held-out events."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.inference.optimise.maximum import estimate
from hawkes_ppl.inference.optimise.subsets import split_by_sequence, split_in_time
from hawkes_ppl.inference.problem import Flat, Problem
from hawkes_ppl.progress import progress_bar

_LEAST_EVENTS = 5  # in each part
_MOST_DOUBLINGS = 24
_CLEARLY_WORSE = 20.0  # in held-out log-likelihood; two such penalties in a row end the path


def _split(problem: Problem) -> tuple[Problem, Problem, str]:
    """Return the training problem, the held-out one, and the latter's description."""
    sequences = problem.sequences
    for parts in (split_by_sequence(sequences, problem.rng), None):
        first, second = parts or split_in_time(sequences)
        if min(first.num_events, second.num_events) < _LEAST_EVENTS or not first.duration:
            continue
        training = problem.with_events(first)
        held_out = problem.with_events(second)
        if training and held_out:
            whole = f"{len(second):,} of the {len(sequences):,} sequences"
            return training, held_out, whole if parts else f"the last {second.num_events:,} events"
    raise ValueError(
        f"These {sequences.num_events:,} events cannot be split into a part to fit and a part to "
        f"score: each needs {_LEAST_EVENTS} events or more, and the same parameters. Pass a number "
        "as the penalty."
    )


class _Path:
    """The estimates on the training data by penalty, each with its held-out log-likelihood."""

    def __init__(
        self, training: Problem, held_out: Problem, num_steps: int, progress: bool | None
    ) -> None:
        self.training = training
        self.held_out = held_out
        self.num_steps = num_steps
        self.estimates: dict[float, Flat] = {0.0: estimate(training, num_steps, progress)}
        self.default = training.starts()[0]
        nonnegative = training.each(lambda parameter: parameter.support == "nonnegative")
        self.rates = nonnegative & training.free & ~training.penalised
        # The pieces of a baseline that lie after the training data have not left their start.
        self.unseen = self.rates & np.isclose(self.estimates[0.0], self.default, 1e-12, 0)
        self.terms = {0.0: self._score(self.estimates[0.0])}

    def _score(self, flat: Flat) -> Float[np.ndarray, " terms"]:
        # A baseline of 0 would make one unexplained event outweigh all the others.
        least = self.default / self.training.sequences.num_events
        flat = np.where(self.rates, np.maximum(flat, least), flat)
        if self.unseen.any():
            rest = self.held_out.with_fixed(np.where(self.unseen, np.nan, flat))
            flat = estimate(rest, self.num_steps, False, flat)
        return self.held_out.terms(flat)

    def add(self, penalty: float) -> None:
        """Fit with a penalty, from the estimate at the next smaller one."""
        start = self.estimates[max(tried for tried in self.estimates if tried < penalty)]
        flat = estimate(self.training.with_penalty(penalty), self.num_steps, False, start)
        self.estimates[penalty] = flat
        self.terms[penalty] = self._score(flat)

    def scores(self) -> dict[float, float]:
        """Return each penalty's score, without the terms that are impossible under all of them."""
        penalties = sorted(self.terms)
        terms = np.nan_to_num(
            [self.terms[penalty] for penalty in penalties], nan=-np.inf, neginf=-np.inf
        )
        totals = terms[:, np.isfinite(terms).any(axis=0)].sum(axis=1)
        return dict(zip(penalties, totals.tolist(), strict=True))

    def best(self) -> float:
        """Return the largest of the penalties with the highest score."""
        scores = self.scores()
        return max(
            penalty for penalty, score in scores.items() if score >= max(scores.values()) - 1e-6
        )


def choose_penalty(problem: Problem, num_steps: int, progress: bool | None) -> dict[str, Any]:
    """Return the settings that record the choice: `chosen_penalty`, and how it came about.

    The penalty doubles until no link is left or the score has clearly fallen, and the best one's
    neighbours at a ratio of √2 are then tried too.

    A link stays at 0 while the gradient there is below the penalty. For an absent link that
    gradient is noise, whose standard deviation grows as the square root of the number of events.
    So the penalty for all the events is the training data's times the square root of their ratio.
    """
    training, held_out, description = _split(problem)
    events = training.sequences.num_events
    path = _Path(training, held_out, num_steps, progress)
    worse = 0
    smallest = np.sqrt(events / len(problem.sequences.labels)) / 16
    with progress_bar(None, "Penalties", progress) as bar:
        for penalty in (smallest * 2.0 ** np.arange(_MOST_DOUBLINGS)).tolist():
            path.add(penalty)
            bar.update()
            scores = path.scores()
            worse = worse + 1 if scores[penalty] < max(scores.values()) - _CLEARLY_WORSE else 0
            if worse == 2 or not path.estimates[penalty][problem.penalised].any():
                break
        if best := path.best():
            path.add(best / 2**0.5)
            path.add(best * 2**0.5)
    factor = (problem.sequences.num_events / events) ** 0.5
    return {
        "chosen_penalty": path.best() * factor,
        "held_out": description,
        "penalty_path": [
            [penalty * factor, score if np.isfinite(score) else None]
            for penalty, score in path.scores().items()
        ],
    }
