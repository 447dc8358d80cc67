"""Delimited text as a table, indexed by line number."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any, cast

import numpy as np
import pandas as pd

from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.arrow_columns import parsed_frame, text_holds
from hawkes_ppl.events.io.comments import SIGN, SIGNS, is_comment
from hawkes_ppl.events.io.header import TOP_ROWS, above, place_of, time_place
from hawkes_ppl.events.io.loaded import Loaded, Row, Wanted, as_frame
from hawkes_ppl.events.io.rulers import is_ruler, without_foot
from hawkes_ppl.events.io.separators import cells, layout
from hawkes_ppl.events.io.short_rows import Spacing

_TOP_BYTES = 1 << 22  # in which the separator is sought, unless one line is longer
_BLOCK = 1 << 20  # that one thread parses at a time
_SIGNED = re.compile(rf'\n[ \t]*"?{SIGN}[^\n]*'.encode())
_STAMP = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?(Z?)"


def _check_first_line(head: bytes, name: str) -> None:
    """Refuse a line with far too many cells, before the whole of it is decoded and split."""
    if b"\n" not in head and b'"' not in head and len(head) == _TOP_BYTES:
        limits.check_width(max(map(head.count, (b",", b";", b"\t", b"|", b" "))), name)


class Delimited:
    """Text in UTF-8, with the layout that its first lines show."""

    def __init__(self, content: Any, name: str, wanted: Wanted) -> None:
        self.content = content
        self.name = name
        self.wanted = wanted
        # However many comments come first, the last few may hold the header.
        comments = re.match(rf"(?:[ \t]*(?:{SIGN}[^\n]*)?\r?\n)*+".encode(), content)
        leading = comments[0].split(b"\n")[: -TOP_ROWS // 2] if comments else []
        start = sum(map(len, leading)) + len(leading)
        _check_first_line(content[start : start + _TOP_BYTES], name)
        matches = islice(re.compile(rb"(?m)^(?!\Z).*$").finditer(content, start), TOP_ROWS)
        raw = [
            match[0]
            for k, match in enumerate(matches)
            if k < 3 or match.start() < start + _TOP_BYTES
        ]
        lines = [line.decode().removeprefix("\ufeff").removesuffix("\r") for line in raw]
        self.lines = lines or [""]
        self.separator, top = layout(self.lines, wanted, name)
        self.skipped = above([cells(line, self.separator) for line in self.lines[: top.skip]], top)
        self.skipped.update("comment" if line.strip() else "empty" for line in leading)
        is_ruled = top.has_header and is_ruler("".join(self.lines[top.skip : top.skip + 1]))
        if is_ruled:
            del self.lines[top.skip]
            self.skipped["ruler"] += 1
        # A mapped file with a foot fails to parse, and is read again.
        if isinstance(content, bytes):
            self.content, foot = without_foot(content, is_ruled)
            self.skipped += foot
        self.offset = start + sum(len(line) + 1 for line in raw[: top.skip + is_ruled])
        self.top = top
        self.first = len(leading) + top.skip + is_ruled + 1
        self.time = time_place(top, wanted)

    @cached_property
    def has_signs(self) -> bool:
        """Whether the sign of a comment stands anywhere below the header."""
        return self._has(b"#", b"%", b"//")

    def _has(self, *parts: bytes) -> bool:
        find = self.content.find
        start = max(self.offset - 1, 0)
        return any(find(part[-1:], start) >= 0 and find(part, start) >= 0 for part in parts)

    def _is_comment(self, line: str) -> bool:
        if not line.lstrip(' \t"').startswith(SIGNS):
            return False
        row = cells(line.lstrip(" \t"), self.separator)
        if line.lstrip().startswith('"') and any(row[1:]):  # a label, which the quotes protect
            return False
        return is_comment(row, self.time, len(self.top.names), self.wanted.dialect.comments)

    @cached_property
    def _spacing(self) -> Spacing:
        lines = self.lines[max(self.top.skip - self.top.has_header, 0) :]
        return Spacing((line for line in lines if not is_comment([line])), len(self.top.names))

    def _filled(self, line: str, number: int) -> Row:
        """Return the cells of a line that spaces separate and that lacks some, with quotes."""
        row = self._spacing.placed(line)
        if row is None and self.wanted.uneven:
            raise ValueError(
                f"Line {number} of {self.name} lacks a cell, and its spaces do not show which. "
                "Write NaN there, or separate the columns with commas or tabs."
            )
        return [cell or '""' for cell in row or line.split()]

    def _records(self, skipped: Counter[str]) -> Iterator[tuple[int, Row]]:
        """Yield each row with its first line. Comments go first, as their quotes need not pair."""
        begins = list[int]()
        separator = self.separator
        width = len(self.top.names)
        loose = re.compile(f'" +(?={re.escape(separator)}|$)' if separator != " " else '" +$')

        def lines() -> Iterator[str]:
            body = self.content[self.offset :].decode().removesuffix("\n")
            for number, line in enumerate(body.split("\n") if body else (), self.first):
                if not begins and self._is_comment(line):
                    skipped["comment"] += 1
                    continue
                if separator == " " and (begins or '"' in line):
                    line = line.strip()
                elif separator == " ":
                    row = line.split()
                    line = " ".join(self._filled(line, number) if 0 < len(row) < width else row)
                begins.append(number)
                yield (loose.sub('"', line) if '" ' in line else line) + "\n"

        try:
            for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True):
                yield begins[0], row
                begins.clear()
        except csv.Error as error:
            raise ValueError(
                f"The row at line {begins[0]} of {self.name} has a quote that is not closed where "
                f"its cell ends, or a huge cell ({error}). Close it, and write a quote inside a "
                'cell twice, as "".'
            ) from None

    def _without_comments(self) -> tuple[Any, list[int]]:
        """Return the text below the header without its comments, and their lines."""
        content = self.content
        start = self.offset
        if not self.has_signs:
            return memoryview(content)[start:], []
        parts = []
        lines = []
        line = self.first
        for signed in _SIGNED.finditer(content, max(start - 1, 0)):
            if self._is_comment(signed[0][1:].decode()):
                parts.append(content[start : signed.start() + 1])
                line = line + parts[-1].count(b"\n")
                lines.append(line)
                start = signed.end() + 1
                line = line + 1
        return b"".join([*parts, content[start:]]) if parts else memoryview(content)[start:], lines

    def _types(self) -> dict[int, Any]:
        """Return Arrow's types for the labels and the times, if the first rows have plain ones."""
        import pyarrow as pa

        rows = [cells(line, self.separator) for line in self.lines[self.top.skip :]]
        sample = [row[self.time] for row in rows if self.time is not None and len(row) > self.time]
        labels = {place_of(self.top, name) for name in self.wanted.labels} - {None}
        if not self.wanted.parsed or self.time in labels or not sample:
            return {}
        types: dict[Any, Any] = dict.fromkeys(labels, pa.dictionary(pa.int32(), pa.string()))
        stamps = [re.fullmatch(_STAMP, cell) for cell in sample]
        if all(re.fullmatch(r"-?\d{1,18}", cell) for cell in sample):
            types[self.time] = pa.int64()
        # Unix times with more digits than a float holds stay text, as does 1.234 beside semicolons.
        elif all(re.fullmatch(r"-?\d{1,8}(\.\d*)?(e-?\d+)?|\d{9,10}\.\d{1,7}", x) for x in sample):
            if self.separator != ";":
                types[self.time] = pa.float64()
        elif all(stamps):
            digits = max(len(stamp[1] or "") for stamp in stamps if stamp)
            zone = cast(Any, stamps[0])[2]
            types[self.time] = pa.timestamp("ns" if digits > 7 else "us", "UTC" if zone else None)
        return types if self.time in types else {}

    def by_arrow(self, parsed: bool) -> Loaded | None:
        """Read with Arrow's parser if every line is one whole row; otherwise return None.

        The first rows say whether the times can be `parsed` at once.
        """
        import pyarrow as pa
        from pyarrow import csv as arrow

        types = self._types() if parsed else {}
        is_mapped = not isinstance(self.content, bytes)
        # Times that parse hold no quote and no NUL, so only a mapped file's text is searched.
        unsearched = is_mapped and not any('"' in line for line in self.lines[self.top.skip :])
        quoted = not unsearched and self._has(b'"')
        spaced = self.separator == " " and self._has(b"  ", b"\n ", b" \n", b" \r", b"\t")
        if (parsed and not types) or spaced or (quoted and self._has(b' "', b'" ')):
            return None
        # Where the times come first, a comment would fail to parse, so no search is needed.
        hopeful = parsed and self.time == 0 and is_mapped
        comments: list[int] = []
        if hopeful:
            body = memoryview(self.content)[self.offset :]
        else:
            body, comments = self._without_comments()
        columns = list(map(str, range(len(self.top.names))))
        kinds = {name: types.get(k, pa.large_string()) for k, name in enumerate(columns)}
        try:
            table = arrow.read_csv(
                pa.py_buffer(body),
                arrow.ReadOptions(
                    column_names=columns, block_size=_BLOCK * (1 + len(columns) // 100)
                ),
                arrow.ParseOptions(
                    delimiter=self.separator, quote_char=quoted and '"', ignore_empty_lines=False
                ),
                arrow.ConvertOptions(column_types=kinds, null_values=[]),
            )
        except pa.ArrowInvalid:
            return None
        if is_mapped and text_holds(table, b'\0"' if unsearched else b"\0"):
            return None
        if quoted:  # a line's end inside quotes makes a row of several lines
            text = bytes(body)
            if comments or text.count(b'"') % 2 or len(table) != text.count(b"\n", 0, -1) + 1:
                return None
        frame = parsed_frame(table)
        lines = pd.RangeIndex(self.first, self.first + len(frame) + len(comments))
        lines = lines.delete(np.array(comments) - self.first) if comments else lines
        frame.columns = self.top.names
        frame.index = lines
        return self._loaded(frame, Counter(comment=len(comments)))

    def _loaded(self, frame: pd.DataFrame, skipped: Counter[str]) -> Loaded:
        return Loaded(
            frame,
            "line",
            is_text=True,
            separator=self.separator,
            skipped=self.skipped + skipped,
            has_signs=bool(self.time) and self.has_signs,
        )

    def read(self) -> Loaded:
        """Return the cells as they are written, but for times and labels that are plain."""
        loaded = self.by_arrow(parsed=True) or self.by_arrow(parsed=False)
        if loaded:
            return loaded
        skipped = Counter[str]()
        return self._loaded(as_frame(self._records(skipped), self.top.names, self.name), skipped)
