"""A file as a table of text, indexed by line number."""

import codecs
import csv
import io
import os
from pathlib import Path

import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_table(path: str | os.PathLike[str], encoding: str | None) -> pd.DataFrame:
    """Every cell as it is written, less the spaces around it. Empty rows are left out."""
    text = _decode(Path(path).expanduser(), encoding)
    body = text.lstrip("\r\n ")
    if not body.strip():
        raise ValueError(f"{path} is empty. It needs a header and a row for each event.")
    header = next(io.StringIO(body[:100_000], newline=None))
    separator = max(",;\t|", key=lambda mark: len(next(csv.reader([header], delimiter=mark))))
    skipped = len(text[: len(text) - len(body)].splitlines())
    try:
        # Read without a header, pandas refuses a row with extra cells rather than shift it.
        table = pd.read_csv(
            io.StringIO(body),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        cause = str(error).split("error:")[-1].strip()
        raise ValueError(
            f"{path} is not a regular table: {cause}. The first line must be the header, "
            f"and a cell that holds {separator!r} must be in quotes."
        ) from None
    table = table.apply(lambda column: column.str.strip())
    table.index += skipped + 1
    table = table.iloc[1:].set_axis(table.iloc[0].tolist(), axis=1)
    return table[(table != "").any(axis=1)]


def _decode(path: Path, encoding: str | None) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    content = path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    try:
        text = content.decode(encoding or marked)
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path} is not {encoding or marked} text. If the file is a CSV, name "
            "its encoding (such as 'cp1252') with encoding; if not, save it as one."
        ) from None
    if "\0" in text:
        raise ValueError(
            f"{path} holds NUL bytes. If it is a CSV, name its encoding (such as 'utf-16-le') "
            "with encoding; if not, save it as one."
        )
    return text.removeprefix("\ufeff")
