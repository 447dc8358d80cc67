"""Event data, its checks, and reading it from tables. NumPy and pandas only."""

from hawkes_ppl.events.events import Events
from hawkes_ppl.events.io.read import read_events
from hawkes_ppl.events.sequences import EventData, Sequences
from hawkes_ppl.events.states import bin_states

__all__ = ["EventData", "Events", "Sequences", "bin_states", "read_events"]
