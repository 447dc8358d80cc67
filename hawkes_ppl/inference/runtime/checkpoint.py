"""What keeps a long run from being lost: checkpoints, and an orderly stop at a signal."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import FrameType
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkes_ppl.errors import warn
from hawkes_ppl.files import FilePath, check_writable
from hawkes_ppl.inference.recipe import Recipe
from hawkes_ppl.inference.runtime import checkpoint_file
from hawkes_ppl.inference.runtime.checkpoint_file import Checkpoint
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import (
    SavedState,
    Snapshot,
    named_leaves,
    restored_by_name,
)

_LEAST_SECONDS = 1.0  # between two checkpoints
_SPARING = 50  # times as long running as writing


class Checkpointer:
    """Saves a run. An engine starts from `resumed`, and calls `maybe_save` between its chunks.

    Attributes:
        resumed: The run so far, with a state that the engine can take up.
        inherited: The run so far, if the state is another sampler's. The engine starts afresh from
            `positions`, and the driver keeps the draws.
    """

    _recipe: Recipe
    _digests: dict[str, str]

    def __init__(self, path: FilePath | None = None, placement: Placement | None = None) -> None:
        self.path = path
        self.placement = placement or Placement()
        self.resumed: Snapshot | None = None
        self.inherited: Snapshot | None = None
        self._signals: list[int] = []
        self._due = time.monotonic() + _LEAST_SECONDS
        self._warned = False
        if path is not None and self.placement.is_coordinator:
            check_writable(path)

    def identify(self, recipe: Recipe, digests: dict[str, str]) -> None:
        """Say which run the checkpoints will be of."""
        self._recipe = recipe
        self._digests = digests

    def forget_tuning(self) -> None:
        """Keep only the draws and the positions of the run so far."""
        self.inherited = self.resumed
        self.resumed = None

    @property
    def positions(self) -> Float[np.ndarray, "chain flat"] | None:
        """Where another sampler has left the chains, if one has."""
        return self.inherited.state.positions if self.inherited else None

    def maybe_save(self, now: Callable[[], Snapshot], last: bool = False) -> bool:
        """Write a checkpoint if one is due. Return whether any process of the run must stop."""
        messages = self.placement.exchange({"stop": bool(self._signals)})
        stop = any(message["stop"] for message in messages)
        due = stop or last or time.monotonic() >= self._due
        if self.path is not None and self.placement.is_coordinator and due:
            began = time.monotonic()
            try:
                checkpoint_file.write(self.path, Checkpoint(self._recipe, self._digests, now()))
            except OSError as error:
                if not self._warned:
                    warn(f"The run goes on, but its checkpoint is not up to date. {error}")
                self._warned = True
            took = time.monotonic() - began
            self._due = time.monotonic() + max(_LEAST_SECONDS, _SPARING * took)
        if stop:
            self.placement.exchange({})  # no process leaves before the first has written
        return stop

    @contextmanager
    def defer_signals(self) -> Iterator[None]:
        """Defer Ctrl-C until the next chunk's end, and SIGTERM too if there is a checkpoint.

        A second Ctrl-C acts at once. SIGTERM is sent again on leaving, to do what it would have.
        """

        def note(number: int, frame: FrameType | None) -> None:
            if number == signal.SIGINT and number in self._signals:
                earlier_handler = before[signal.SIGINT]
                if not callable(earlier_handler):
                    raise KeyboardInterrupt
                earlier_handler(number, frame)
            self._signals.append(number)

        numbers = [signal.SIGINT] if self.path is None else [signal.SIGINT, signal.SIGTERM]
        numbers = [
            number for number in numbers if signal.getsignal(number) not in (None, signal.SIG_IGN)
        ]
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, note) for number in numbers if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            if signal.SIGTERM in self._signals:
                signal.raise_signal(signal.SIGTERM)


def repeat(
    step: Callable[[int, Any], tuple[Any, np.ndarray]],
    state: Any,
    count: int,
    checkpointer: Checkpointer | None,
) -> tuple[Any, np.ndarray]:
    """Run an optimiser's loop with checkpoints. Return the last state, and each step's record."""
    rows: list[np.ndarray] = []
    if checkpointer and checkpointer.resumed:
        state = restored_by_name(state, checkpointer.resumed.state.tuning)
        rows = list(checkpointer.resumed.record["trace"])

    def now() -> Snapshot:
        return Snapshot(len(rows), SavedState(None, named_leaves(state)), {"trace": np.array(rows)})

    with checkpointer.defer_signals() if checkpointer and checkpointer.path else nullcontext():
        while len(rows) < count:
            state, row = step(len(rows), state)
            rows.append(row)
            if checkpointer and checkpointer.maybe_save(now, last=len(rows) == count):
                raise KeyboardInterrupt
    return state, np.array(rows)
