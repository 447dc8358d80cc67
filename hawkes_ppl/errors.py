"""The package's warning and errors, and the checks on arguments that all its layers share."""

import functools
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from types import FrameType
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_LONGEST_VALUE = 70
_LONGEST_MESSAGE = 500


class FitWarning(UserWarning):
    """A result that should not be trusted as it stands. The message says what to do."""


class TooManyEventsError(ValueError):
    """A simulation passed `max_events`."""

    _so_far: Any = None  # its events until then, where it goes forward in time


class UncoveredTimeError(ValueError):
    """A time for which the covariates have no row."""

    covered_until: float = float("inf")  # in the events' own numbers


class OptionError(TypeError, ValueError):
    """An option that the chosen method or model does not have."""


def warn(message: str) -> None:
    """Give a `FitWarning`, at the line of the user's code that led to it."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Format the first few values for a message."""
    items = list(values)
    shown = ", ".join(shortened(repr(value), _LONGEST_VALUE) for value in items[:most])
    return shown + (f", ... ({len(items)} in all)" if len(items) > most else "")


def significant(value: float, digits: int = 3) -> str:
    """Format a number with a few significant digits, or a large one in full."""
    in_full = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:,.0f}" if in_full else f"{value:.{digits}g}"


def shortened(text: str, most: int) -> str:
    """Leave out the middle of a text that is too long for a message."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-(most // 2 - 5) :]}"


def with_short_errors(function: Function) -> Function:
    """Wrap a reader, so that what a file holds cannot make its error longer than a few lines."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except ValueError as error:
            if len(str(error)) <= _LONGEST_MESSAGE:
                raise
            raise ValueError(shortened(str(error), _LONGEST_MESSAGE)) from None

    return cast(Function, wrapper)


def check_choice(what: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"Unknown {what} {value!r}. Choose from {listing(choices)}.")


def check_level(level: Any) -> list[float]:
    """Check a level, and return the probabilities at the ends of its central interval."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
    return [(1 - float(level)) / 2, (1 + float(level)) / 2]


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
