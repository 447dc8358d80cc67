"""Gaps from a table of their own."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from hawkes_ppl.errors import listing
from hawkes_ppl.events.columns import RowError, refuse_rows
from hawkes_ppl.events.io.loaded import Dialect, Wanted
from hawkes_ppl.events.io.sources import is_file
from hawkes_ppl.events.io.table import Table, as_label
from hawkes_ppl.events.labels import factorize
from hawkes_ppl.events.parse import Spelling, parse_times


def _ends(table: Table, spelling: Spelling) -> tuple[pd.Index, pd.Index]:
    """Parse the gaps' two ends as one column, so that they agree on the order of day and month."""
    low = table.figures("from")
    high = table.figures("to")
    try:
        both = parse_times(low.append(high), "The gaps", spelling)
    except RowError as error:
        raise RowError(error.template, error.row % len(low)) from None
    return both[: len(low)], both[len(low) :]


class GapTable:
    """The `gaps=` of `read_events`, as those of `Events` for each sequence."""

    def __init__(
        self, gaps: Any, type: Hashable, sequence: Hashable, spelling: Spelling, dialect: Dialect
    ) -> None:
        self.as_passed = gaps
        self.rows = None
        self.sequences = set[str]()
        is_table = isinstance(gaps, pd.DataFrame) or hasattr(gaps, "__arrow_c_stream__")
        if not (is_file(gaps) or is_table):
            return
        table = Table(gaps, Wanted(("from", "to"), dialect.of_another_file()))
        wanted = {"type": type, "sequence": sequence}
        names = {role: name if table.has(name) else role for role, name in wanted.items()}
        names = {role: name for role, name in names.items() if table.has(name)}
        # A column under another name must not make the gaps hold for every type or sequence.
        lacking = [role for role, name in wanted.items() if name is not None and role not in names]
        if lacking and table.frame.shape[1] > 2 + len(names):
            raise ValueError(
                f"The gaps have the columns {listing(table.frame.columns)}. Name the one with the "
                f"labels {lacking[0]!r}, or remove the further columns if each gap holds for all."
            )
        if sequence is None and "sequence" in names:
            raise ValueError(
                "The gaps have a column 'sequence'. Name the events' own with sequence."
            )
        try:
            low, high = _ends(table, spelling)
            if (low.dtype.kind == "M") == (high.dtype.kind == "M"):
                refuse_rows(high < low, high, "A gap ends before it starts", "Swap its ends.")
            self.rows = pd.DataFrame({"from": low, "to": high})
            for role, name in names.items():
                column = table.column(name)
                column = column.map(as_label) if table.is_text else column
                factorize(column.where(column != ""), role)
                self.rows[role] = column.astype(str if role == "sequence" else object)
        except RowError as error:
            raise table.located(error) from None
        self.sequences = set(self.rows.get("sequence", ()))

    def check_kind(self, times: pd.Index) -> None:
        """Refuse numbers beside dates: a spreadsheet's day numbers would miss the window."""
        if self.rows is None or self.rows.empty:
            return
        if times.dtype.kind == "M" and any(dtype.kind != "M" for dtype in self.rows.dtypes[:2]):
            raise ValueError(
                "The events' times are dates, but the gaps' are not. Write them as dates."
            )

    def of(self, sequence: Hashable) -> Any:
        """Return the gaps of the sequence of this name."""
        if self.rows is None:
            return self.as_passed
        rows = self.rows[self.rows["sequence"] == str(sequence)] if self.sequences else self.rows

        def pairs(group: pd.DataFrame) -> list[tuple[Any, Any]]:
            return list(zip(group["from"], group["to"], strict=True))

        if "type" not in rows:
            return pairs(rows)
        return {label: pairs(group) for label, group in rows.groupby("type", sort=False)}
