"""A file's text, in UTF-8."""

import codecs
import re
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950"]


class Text(NamedTuple):
    """Text in UTF-8, and the code page that it was read in, if that was a guess."""

    content: bytes
    guess: str | None = None


def _marked(content: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 from a byte-order mark, or from where the zero bytes stand."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[0:4096:2].count(0)
    odd = content[1:4096:2].count(0)
    if max(even, odd) > max(len(content[:4096]) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes, names: list[str]) -> str:
    """Return the first code page that spells the wanted names, or else the likeliest."""
    lines = [line for line in content[:1_000_000].splitlines() if not line.isascii()] or [content]
    sample = b"\n".join(lines)
    pages = []
    for page in _CODE_PAGES:
        text = sample.decode(page, "replace")
        if "\ufffd" not in text:
            pages.append(page)
            if any(not name.isascii() and name.casefold() in text.casefold() for name in names):
                return page
    # In Western text an accent stands among plain letters. Other scripts come in runs.
    if "cp1252" in pages and not re.search(rb"[\x80-\xff]{3}", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=pages).best() if pages else None
    return best.encoding if best else next(iter(pages), "cp1252")


def decode(content: bytes, name: str, encoding: str | None, names: list[str]) -> Text:
    """Convert text to UTF-8 with "\\n" as its line end. `names` are the wanted columns."""
    encoding = _marked(content) if encoding is None else encoding
    guess = None
    if encoding is None and not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            # One damaged byte does not make a code page of a file that is otherwise UTF-8.
            mostly = re.search(rb"[\xc3-\xdf][\x80-\xbf]|\xef\xbb\xbf", content[:1_000_000])
            wide = content[:1_000_000].decode("utf-8", "replace")
            sound = mostly and len(re.findall("[^\\x00-\\x7f\ufffd]", wide)) >= wide.count("\ufffd")
            guess = None if sound else _code_page(content, names)
            encoding = guess or "utf-8"
    try:
        content = content if encoding is None else content.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {name} is not {encoding} text ({content[error.start : error.end]!r}). "
            "If the file is a table, name its encoding (such as 'cp1252') with encoding."
        ) from None
    content = content.removeprefix(codecs.BOM_UTF8)
    if not re.fullmatch(rb"[!-~]\n", content[-2:]):  # one line end is not worth a copy of it all
        content = content.rstrip(b"\x00\x1a\r\n\t ")
    if b"\0" in content:
        raise ValueError(
            f"{name} holds NUL bytes. If it is a CSV, name its encoding (such as 'utf-16-le') "
            "with encoding; if not, save it as one."
        )
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return Text(content, guess)
