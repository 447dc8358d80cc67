"""QuakeML: each event's preferred origin and magnitude, as a table of text."""

import io
import re
from xml.etree import ElementTree

from hawkes_ppl.events.io import limits
from hawkes_ppl.events.io.loaded import Loaded, Row, as_frame

START = re.compile(rb"(?:\xef\xbb\xbf)?\s*<(?:\?xml|!|[\w:.-]+[^<>\n]*>\s*<|[\w:.-]+\s+xmlns)")

_ORIGIN = ("time", "latitude", "longitude", "depth")


def is_quakeml(content: bytes) -> bool:
    """Return whether some XML is QuakeML."""
    return bool(START.match(content) and re.search(rb"<(\w+:)?quakeml[\s>]", content[:10_000]))


def _preferred(event: ElementTree.Element, kind: str) -> ElementTree.Element:
    """Return the origin or the magnitude that the event prefers, and otherwise its first."""
    wanted = event.findtext(f"{{*}}preferred{kind.capitalize()}ID", "").strip()
    elements = event.findall(f"{{*}}{kind}") or [ElementTree.Element(kind)]
    return next((element for element in elements if element.get("publicID") == wanted), elements[0])


def _row(event: ElementTree.Element) -> Row:
    origin = _preferred(event, "origin")
    magnitude = _preferred(event, "magnitude")
    cells = [origin.findtext(f"{{*}}{name}/{{*}}value", "") for name in _ORIGIN]
    cells += [magnitude.findtext("{*}mag/{*}value", ""), event.findtext("{*}type", "")]
    return [*(cell.strip() for cell in cells), event.get("publicID", "")]


def read_xml(content: bytes, name: str) -> Loaded:
    """Read QuakeML, and refuse any other XML."""
    if not is_quakeml(content):
        raise ValueError(
            f"{name} is XML or HTML, of which only QuakeML is read. Convert it to a table, for "
            "example with pandas.read_xml."
        )
    if b"<!DOCTYPE" in content:  # whose entities could expand without bound
        raise ValueError(f"{name} has a DOCTYPE, which QuakeML does not use. Remove it.")
    rows = []
    depth = 0
    try:
        for side, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
            depth += 1 if side == "start" else -1
            if depth > limits.MOST_DEPTH:
                raise limits.too_deep(name)
            if side == "end" and element.tag.rpartition("}")[2] == "event":
                rows.append(_row(element))
                element.clear()
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(f"{name} is damaged or cut short ({error}). Copy it again.") from None
    frame = as_frame(enumerate(rows, 1), [*_ORIGIN, "magnitude", "type", "id"], name)
    return Loaded(frame, "event", True)
