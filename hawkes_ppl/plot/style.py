"""What all plots share: axes, colours, labels as plain text, and the axis of time."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Events

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Those of Okabe and Ito, less their yellow, which is faint on white.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GREY = "#777777"
LIGHT_GREY = "#e8e8e8"  # of gaps and bands
MOST_LINES = len(COLOURS)
MOST_BANDS = 4  # of the curves that each have a band, or many steps
_LONGEST = 28  # characters of a label

Span = tuple[float, float]  # of model time


def axes(ax: Axes | None, size: tuple[float, float] = (9, 3.6)) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(index: int) -> str:
    """Return the colour of a line. The colours repeat after seven."""
    return COLOURS[index % len(COLOURS)]


def text(label: Hashable, longest: int = _LONGEST) -> str:
    """Return a label that Matplotlib neither reads as a formula nor leaves out of a legend."""
    shown = " → ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    shown = shown if len(shown) <= longest else shown[: longest - 1] + "…"
    if shown.startswith("_"):
        shown = f" {shown}"
    return shown.replace("$", r"\$")


def legend(ax: Axes, title: str | None = None) -> None:
    """Add a legend beside the axes, where it hides no data."""
    handles, _ = ax.get_legend_handles_labels()
    if len(handles) > 1:
        ax.legend(
            title=title, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), alignment="left"
        )


def choose(
    labels: Sequence[Any], sizes: ArrayLike, wanted: Iterable[Any] | None, most: int
) -> list[int]:
    """Return the positions of the wanted labels; by default of the largest, in their own order."""
    if wanted is None:
        return sorted(np.argsort(-np.asarray(sizes), kind="stable")[:most].tolist())
    places = {label: place for place, label in enumerate(labels)}
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    unknown = [label for label in wanted if label not in places]
    if unknown:
        raise ValueError(f"There is no {listing(unknown)} to plot. Choose from {listing(labels)}.")
    return [places[label] for label in wanted]


def note_rest(ax: Axes, shown: int, total: int, what: str) -> None:
    """Note above the axes how many are drawn, if that is only some."""
    if shown < total:
        ax.set_title(f"{shown} of {total:,} {what}", loc="right", fontsize="small", color=GREY)


def fan_quantiles(paths: Float[np.ndarray, "path time"]) -> Float[np.ndarray, "5 time"]:
    """Return the quantiles that `fan` draws."""
    return np.quantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)


def fan(ax: Axes, places: np.ndarray, quantiles: Float[np.ndarray, "5 time"], colour: str) -> None:
    """Draw a median, in the bands of the middle 90% and 50%."""
    lowest, low, median, high, highest = quantiles
    ax.fill_between(places, lowest, highest, color=colour, alpha=0.2, lw=0)
    ax.fill_between(places, low, high, color=colour, alpha=0.2, lw=0)
    ax.plot(places, median, "--", color=colour)


def positions(events: Events, numbers: ArrayLike) -> np.ndarray:
    """Convert model times to places on an axis of time."""
    times = events.calendar(numbers)
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        times = times.tz_convert(None)
    return times.to_numpy()


def time_axis(ax: Axes, events: Events, low: float, high: float) -> None:
    """Set the limits of an axis of time, and show its dates in the events' own zone."""
    if high > low:
        ax.set_xlim(*positions(events, [low, high]))
    if not events._clock.is_calendar:
        ax.set_xlabel(f"time ({events.unit}s)" if events.unit else "time")
        return
    from matplotlib import dates

    zone = events.calendar(low).tz
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def window(events: Events, start: Any, end: Any) -> Span:
    """Return the interval of time to draw."""
    low = events.start if start is None else events._clock.number(start, "start")
    high = events.end if end is None else events._clock.number(end, "end")
    if high < low:
        raise ValueError(f"start={start!r} lies after end={end!r}. Swap them.")
    return low, high


def one_sequence(events: Any) -> Events:
    """Return the one `Events` that was given, and refuse several."""
    if isinstance(events, list | tuple) and len(events) == 1:
        events = events[0]
    if not isinstance(events, Events):
        raise TypeError(
            f"A plot over time shows one Events, not a {type(events).__name__}. From several "
            "sequences pick one, as in fit.for_sequence(fit.events[0])."
        )
    return events


def per(events: Events) -> str:
    """Return the unit of a rate."""
    return f"events per {events.unit or 'unit of time'}"
