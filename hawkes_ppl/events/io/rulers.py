"""The lines that Markdown and the clients of databases draw around a table."""

import re
from collections import Counter

_ROW_COUNT = re.compile(r"\(\d+ rows?( affected)?\)|\d+ rows? in set \([\d.,]+ sec\)")
_MOST_FOOT_LINES = 4


def is_ruler(line: str) -> bool:
    """Return whether a line is one such as `-----+----` or `|:--|--:|`."""
    return bool(re.fullmatch(r"[-=+|:,;\s]+", line) and re.search(r"---|===|\| ?:?--", line))


def without_foot(content: bytes, is_ruled: bool) -> tuple[bytes, Counter[str]]:
    """Remove and count a last line such as `(2 rows)`, and the closing ruler of a ruled table."""
    end = len(content) - content.endswith(b"\n")
    skipped = Counter[str]()
    for _ in range(_MOST_FOOT_LINES):
        start = content.rfind(b"\n", 0, end)
        if start < 0:
            break
        line = content[start:end].decode().strip()
        if not skipped and _ROW_COUNT.fullmatch(line):
            skipped["footer"] += 1
        elif is_ruled and not skipped["ruler"] and is_ruler(line):
            skipped["ruler"] += 1
        elif skipped and not line:
            skipped["empty"] += 1
        else:
            break
        end = start
    return content[:end] if skipped else content, skipped
