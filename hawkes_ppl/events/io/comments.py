"""Which rows are comments.

A comment begins with #, % or //. Only a whole row whose sign is part of its first cell, as in
`#general,0.5`, may be an event instead. The other rows then have to show that.
"""

import re

import numpy as np
import pandas as pd

from hawkes_ppl.errors import warn
from hawkes_ppl.events.columns import refuse_rows
from hawkes_ppl.events.io.loaded import TEXT, Row

SIGNS = ("#", "%", "//")
SIGN = "(?:#+|%+|//+)"

_BOTH = "Pass comments=True to skip such rows, or comments=False to read them as events."


def is_comment(row: Row, time: int | None = None, width: int = 0, told: bool | None = None) -> bool:
    """Return whether a row is surely a comment, given the position of the times and the width.

    A spreadsheet's error, such as #DIV/0!, is none.
    """
    first = row[0].strip() if row else ""
    if told is False or not first.startswith(SIGNS):
        return False
    if re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#NV", first) or (
        set(first) == {"#"} and any(row[1:]) and not time
    ):
        return False
    whole = time and len(row) >= max(width, time + 1) and any(row[1:])
    whole = whole and not (width and any(row[width:]))
    return bool(told or not whole or re.match(rf"{SIGN}\s", first))


def check_signed_rows(first: pd.Index, separator: str | None, name: str) -> None:
    """Refuse rows with a sign in their `first` cell that may be comments, or else warn of them."""
    codes, distinct = pd.factorize(first)
    cells = pd.Index(distinct.astype(TEXT))
    signed = np.asarray(cells.str.match(SIGN) & ~cells.str.match(r"#[A-Z/0]+[!?]|#N/A"), bool)
    if not signed.any() or (signed.all() and not cells.str.fullmatch(SIGN).any()):
        return
    bare = cells.str.replace(f"^{SIGN}", "", regex=True)
    others = cells[~signed]
    numbered = others.str.fullmatch(r"[-+.\d]+").all()
    alike = np.asarray(bare.isin(others) | (bare == ""), bool) | numbered | (separator == " ")
    refuse_rows((signed & alike)[codes], first, "A row may be a comment or an event", _BOTH)
    warn(f"In {name}, rows that begin like {cells[signed][0][:40]!r} were read as events. {_BOTH}")


def check_labels(labels: list[str], known: set[str], name: str) -> None:
    """Refuse a label such as "a # first", which may be a known one with a comment after it."""
    for label in labels:
        commented = re.match(rf"(.*?\S)\s+{SIGN}\s", label[:200])
        if commented and commented[1] in known:
            raise ValueError(
                f"In {name}, {label[:60]!r} may be a label, or {commented[1][:40]!r} and a "
                "comment. Give a comment a line of its own, or pass comments=False to keep the "
                "label."
            )
