"""The largest forecasts, beyond which one is refused before anything is allocated."""

MOST_EVENTS_IN_A_PATH = 20_000_000  # about 1 GB
MOST_EVENTS = 1_000_000_000  # in all paths: a few minutes
MOST_KEPT_EVENTS = 100_000_000  # in all paths, where each event's magnitude and place are kept
MOST_CELLS = 200_000_000  # paths × bins × types
MOST_BINS = 1_000_000
MOST_BINS_AHEAD = 10_000  # of the data's own, where counts are simulated as counts


def check_events(events_per_path: float, num_paths: int, kept: bool) -> None:
    """Refuse paths that would have too many events. They are `kept` for a catalogue."""
    most = MOST_KEPT_EVENTS if kept else MOST_EVENTS
    if events_per_path > MOST_EVENTS_IN_A_PATH:
        raise ValueError(
            f"At the history's mean rate, each path would have about {events_per_path:,.0f} "
            f"events, and the limit is {MOST_EVENTS_IN_A_PATH:,}. Shorten the horizon. As a "
            "number, it is in the events' unit of time."
        )
    if events_per_path * num_paths > most:
        raise ValueError(
            f"At the history's mean rate, each path would have about {events_per_path:,.0f} "
            f"events, and {num_paths:,} paths would pass the limit of {most:,} in all. Shorten the "
            f"horizon, or pass num_samples={int(most / events_per_path)} or fewer."
        )


def check_horizon(bins_ahead: float, events_per_path: float) -> None:
    """Refuse to simulate counts further ahead than their steps can follow."""
    if bins_ahead > MOST_BINS_AHEAD:
        raise ValueError(
            f"The horizon is {bins_ahead:,.0f} of the data's bins, with about "
            f"{events_per_path:,.0f} events in each path, and the limit is {MOST_BINS_AHEAD:,} "
            "bins. Shorten the horizon. As a number, it is in the events' unit of time."
        )


def check_bins(num_bins: float, num_paths: int, num_types: int, events_per_path: float) -> None:
    """Refuse a table of counts that would fill the memory."""
    most = min(MOST_BINS, MOST_CELLS // (num_paths * num_types))
    if num_bins > most:
        raise ValueError(
            f"The forecast would have {num_bins:,.0f} bins, for about {events_per_path:,.0f} "
            f"events in each path. With {num_paths:,} paths the limit is {most:,} bins. Shorten "
            "the horizon, or pass fewer bins or a lower num_samples."
        )
