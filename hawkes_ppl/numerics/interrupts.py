"""Ctrl-C that waits for a compilation to end.

JAX lets the signal interrupt its wait for the compiler, whose thread then runs on. So do the
threads of chains, if their join is interrupted. Either crashes the interpreter as it exits.
"""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# The functions of JAX and of `threading` that wait for another thread.
_WAITING = ("backend_compile_and_load", "backend_compile", "_wait_for_tstate_lock", "join")
_RETRY_SECONDS = 0.05


@contextmanager
def orderly_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` only where no thread is left behind. A user's handler stays."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    retries: list[threading.Timer] = []

    def cancel_retries() -> bool:
        was_pending = bool(retries)
        while retries:
            retries.pop().cancel()
        return was_pending

    def interrupt(number: int, frame: FrameType | None) -> None:
        cancel_retries()
        if frame is None or frame.f_code.co_name not in _WAITING:
            raise KeyboardInterrupt
        retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        retries[-1].start()

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        was_pending = cancel_retries()
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if was_pending:
        raise KeyboardInterrupt
