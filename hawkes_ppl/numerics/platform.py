"""The choice between the forms of the work that suit a CPU and an accelerator."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, ParamSpec, TypeVar

import jax

from hawkes_ppl.errors import check_choice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_FORMS = ("sequential", "parallel")
_CHOSEN = jax.make_user_context(None)  # JAX keeps a compilation for each of its values


@contextmanager
def recursions(form: Literal["sequential", "parallel"] | None) -> Iterator[None]:
    """Use one form of the recursions over events, whatever the platform.

    By default a CPU gets "sequential", a `lax.scan`, and every other platform "parallel", an
    associative scan. They differ only by rounding. The environment variable
    `HAWKES_PPL_RECURSIONS` does the same for a whole process.

    >>> params = {"baseline": 1, "branching": 0.5, "decay": 1}
    >>> with recursions("parallel"):
    ...     round(hp.log_likelihood(hp.Hawkes(), params, hp.Events([0, 1])), 6)
    -1.147213
    """
    if form is not None:
        check_choice("form of the recursions", form, _FORMS)
    with _CHOSEN(form):
        yield


def chosen_form() -> str | None:
    """Return the form of the recursions that the user chose, or None for the platform's own."""
    form = _CHOSEN.value or os.environ.get("HAWKES_PPL_RECURSIONS") or None
    if form is not None:
        check_choice("HAWKES_PPL_RECURSIONS", form, _FORMS)
    return form


def default_platform() -> str:
    """Return the platform of a computation whose arrays are not committed to a device."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def is_parallel() -> bool:
    """Return whether to lay work out for an accelerator."""
    form = chosen_form()
    return default_platform() != "cpu" if form is None else form == "parallel"


def chunk_size(on_cpu: int) -> int:
    """Return a chunk size that stays in a CPU's cache, or a larger one to fill an accelerator."""
    return on_cpu * 128 if is_parallel() else on_cpu


def with_jax_context(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a function to take this thread's precision, device and recursions to any other."""
    config = jax.config
    x64_enabled = config.jax_enable_x64  # type: ignore[attr-defined]
    device = config.jax_default_device  # type: ignore[attr-defined]
    form = _CHOSEN.value

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(x64_enabled), jax.default_device(device), _CHOSEN(form):
            return function(*args, **kwargs)

    return wrapper
