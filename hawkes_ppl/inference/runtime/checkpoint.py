"""What keeps a long run from being lost: checkpoints, and an orderly stop at a signal."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from hawkes_ppl.errors import warn
from hawkes_ppl.files import FilePath, check_writable
from hawkes_ppl.inference.runtime import snapshot
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import Snapshot, leaves_of, restored

_LEAST_SECONDS = 1.0  # between two checkpoints
_SPARING = 50  # times as long running as writing


class Checkpointer:
    """Saves a run. An engine starts from `resumed`, and calls `maybe_save` between its chunks."""

    def __init__(
        self,
        path: FilePath | None = None,
        resumed: Snapshot | None = None,
        placement: Placement | None = None,
    ) -> None:
        self.path, self.resumed, self.placement = path, resumed, placement or Placement()
        self.identity: dict[str, str] = {}
        self._signals: list[int] = []
        self._due = time.monotonic() + _LEAST_SECONDS
        self._warned, self._defaults = False, snapshot.DEFAULTS
        if path is not None and self.placement.is_coordinator:
            check_writable(path)

    def _content(self, path: FilePath) -> bytes:
        """Return the file that the first process sees."""
        content = snapshot.content_of(path) if self.placement.is_coordinator else b""
        first, *_ = self.placement.exchange({"content": np.frombuffer(content, np.uint8)})
        return first["content"].tobytes()

    def saved_identity(self) -> dict[str, str]:
        """Return what the run that wrote the checkpoint was given; nothing if there is none yet."""
        if self.path is None:
            return {}
        return snapshot.identity_in(self._content(self.path), self.path)

    def defaults(self) -> int:
        """Return the version of the defaults under which the run began."""
        if self.path is None:
            return snapshot.DEFAULTS
        return snapshot.defaults_in(self._content(self.path), self.path)

    def was_written_by(self, method: str) -> bool:
        """Return whether there is a checkpoint already, of a run by this method."""
        return self.saved_identity().get("method") == repr(method)

    def open(self, identity: Callable[[], dict[str, str]]) -> None:
        """Read the checkpoint, and resume from it if it is further on than `resumed`."""
        if self.path is None:
            return
        self.identity, self._defaults = identity(), self.defaults()
        saved = snapshot.parse(self._content(self.path), self.path, self.identity)
        if saved is not None and (self.resumed is None or saved.step > self.resumed.step):
            self.resumed = saved

    def maybe_save(self, now: Callable[[], Snapshot], last: bool = False) -> bool:
        """Write a checkpoint if one is due. Return whether any process of the run must stop."""
        stop = any(each["stop"] for each in self.placement.exchange({"stop": bool(self._signals)}))
        due = stop or last or time.monotonic() >= self._due
        if self.path is not None and self.placement.is_coordinator and due:
            began = time.monotonic()
            try:
                snapshot.write(self.path, now(), self.identity, self._defaults)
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

        def note(number: int, frame: Any) -> None:
            if number == signal.SIGINT and number in self._signals:
                raise KeyboardInterrupt
            self._signals.append(number)

        numbers = [signal.SIGINT, *[signal.SIGTERM] * (self.path is not None)]
        numbers = [n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN)]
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
        state = restored(state, checkpointer.resumed.states)
        rows = list(checkpointer.resumed.record["trace"])

    def now() -> Snapshot:
        return Snapshot(len(rows), leaves_of(state), {"trace": np.array(rows)})

    with checkpointer.defer_signals() if checkpointer and checkpointer.path else nullcontext():
        while len(rows) < count:
            state, row = step(len(rows), state)
            rows.append(row)
            if checkpointer and checkpointer.maybe_save(now, last=len(rows) == count):
                raise KeyboardInterrupt
    return state, np.array(rows)
