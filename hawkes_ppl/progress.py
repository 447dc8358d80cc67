"""What a user sees of long work: a bar in a terminal and in Jupyter, or lines in a log."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_TICK_SECONDS = 1.0  # between two redraws, so that the clock runs while JAX compiles
_PASSING_DELAY = 1.0  # seconds of work, before which a passing status does not show
_LOG_SECONDS = 15.0  # between two lines of a log

_stages: list["Stage"] = []  # those under way, the outermost first


class Stage:
    """One stage of the work, with the bar that shows it.

    Attributes:
        total: Its number of steps, if that is known or limited.
        show: What the user asked for; None leaves it to the terminal.
        is_passing: Whether its bar comes late, and leaves no trace.
    """

    def __init__(self, total: int | None, label: str, show: bool | None, is_passing: bool) -> None:
        self.total = total
        self.label = label
        self.show = show
        self.is_passing = is_passing
        self.done = 0
        self._remark: str | None = None
        self._bar: Any = None  # tqdm's, whose class differs in Jupyter
        self._lock = threading.RLock()

    @property
    def is_visible(self) -> bool:
        """Whether the stage has a bar."""
        if self.show is not None:
            return self.show
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    def update(self, count: int = 1) -> None:
        """Count some steps as done."""
        with self._lock:
            self.done += count
            if self._bar is not None:
                self._bar.bar_format = self._bar_format()
                self._bar.set_description_str(self.label, refresh=False)
                self._bar.update(count)

    def leave_open(self, remark: str) -> None:
        """Say that the work may end well before `total`, and show a remark for the time left."""
        self._remark = remark

    def _bar_format(self) -> str | None:
        if self.total is None or self._remark is not None:
            return f"{self} [{{elapsed}}]"
        return None

    def __str__(self) -> str:
        if self.total is None:
            return f"{self.label}: step {self.done:,}" if self.done else self.label
        if self._remark is None:
            return f"{self.label}: {self.done:,} of {self.total:,}"
        return f"{self.label}: step {self.done:,} of at most {self.total:,}; {self._remark}"

    def _open_bar(self) -> None:
        if not self.is_visible:
            return
        with warnings.catch_warnings(action="ignore"):  # without ipywidgets, it falls back to text
            from tqdm.auto import tqdm
        with self._lock:
            self._bar = tqdm(
                total=self.total,
                initial=self.done,
                desc=self.label,
                bar_format=self._bar_format(),
                leave=not self.is_passing,
                delay=_PASSING_DELAY if self.is_passing else 0,
                miniters=0,
                smoothing=0,
            )

    def _close_bar(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


@contextmanager
def _repeatedly(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Call a function at intervals, in a thread of its own."""
    finished = threading.Event()

    def loop() -> None:
        while not finished.wait(seconds):
            action()

    threading.Thread(target=loop, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


@contextmanager
def progress_bar(
    total: int | None, label: str, show: bool | None, *, passing: bool = False
) -> Iterator[Stage]:
    """Show a stage on standard error. By default it shows only in a terminal or in Jupyter.

    One with no total is `passing`. A passing stage gives its line to the stages within it,
    and a stage that the user has hidden hides them too.
    """
    if show is None and any(outer.show is False for outer in _stages):
        show = False
    stage = Stage(total, label, show, passing or total is None)
    displaced = next((outer for outer in _stages[-1:] if outer.is_passing), None)
    _stages.append(stage)
    try:
        if displaced is not None:
            displaced._close_bar()
        stage._open_bar()
        if stage.is_visible:
            with _repeatedly(lambda: stage.update(0), _TICK_SECONDS):
                yield stage
        else:
            yield stage
    finally:
        stage._close_bar()
        _stages.remove(stage)
        if displaced is not None and displaced in _stages:  # another thread's may have ended
            displaced._open_bar()


@contextmanager
def logging_progress(write: Callable[[str], None]) -> Iterator[None]:
    """Write the present stage at intervals, unless it has a bar or the user wants no progress."""
    began = time.monotonic()

    def write_stage() -> None:
        stages = list(_stages)
        if stages and not any(stage.is_visible or stage.show is False for stage in stages):
            write(f"{time.monotonic() - began:.0f} s, {stages[-1]}")

    with _repeatedly(write_stage, _LOG_SECONDS):
        yield
