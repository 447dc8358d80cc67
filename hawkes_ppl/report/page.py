"""The parts of a page. All text is escaped here, and the page loads and runs nothing."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from hawkes_ppl.analysis.forecast import rounded
from hawkes_ppl.errors import significant

_MOST_ROWS = 30
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 58rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.4rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto }
figure { margin: 1.2rem 0 }
figcaption, .aside { color: #595959; font-size: .9rem }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e5e5e5; text-align: right }
tbody th, .facts td { text-align: left; font-weight: normal }
.facts th { font-weight: 600; white-space: nowrap; vertical-align: top }
.verdict { font-weight: 600 }
.warning, .note, .passed { border-left: 4px solid #999; padding: .3rem .8rem; background: #f7f7f7 }
.warning { border-color: #d55e00; background: #fdf3ec }
.passed { border-color: #0072b2 }
"""


def paragraph(text: str, kind: str = "") -> str:
    """Return a paragraph. A warning, a note or a passed check also names its kind in words."""
    lead = f"<b>{kind.capitalize()}.</b> " if kind in ("warning", "note", "passed") else ""
    return f'<p class="{kind}">{lead}{escape(text)}</p>'


def bullets(lines: Iterable[str]) -> str:
    """Return a bulleted list."""
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def facts(rows: dict[str, str]) -> str:
    """Return a table of names beside their values."""
    cells = (
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in rows.items()
    )
    return f'<table class="facts">{"".join(cells)}</table>'


def number(value: Any, digits: int = 3) -> str:
    """Format a cell: a number, a duration or anything else."""
    if pd.isna(value):
        return "–"
    if isinstance(value, pd.Timedelta):
        return str(rounded(value)).removeprefix("0 days ")
    is_number = isinstance(value, float | int | np.number)
    return significant(float(value), digits) if is_number else str(value)


def table(frame: pd.DataFrame) -> str:
    """Return the first rows of a frame as a table."""
    cells = frame.head(_MOST_ROWS).astype(object).map(number, digits=4)
    with pd.option_context("display.max_colwidth", None):
        body = cells.to_html(border=0, index_names=False, sparsify=False)
    html = f'<div class="table">{body}</div>'
    if len(frame) > _MOST_ROWS:
        html += paragraph(f"{len(frame) - _MOST_ROWS:,} more rows are left out.", "aside")
    return html


def figure(draw: Callable[..., Any], caption: str, size: tuple[float, float] = (9, 3.4)) -> str:
    """Return `draw(ax=...)` as a picture inside the page. It opens no window."""
    from matplotlib.figure import Figure

    canvas = Figure(size, layout="constrained")
    picture = io.BytesIO()
    draw(ax=canvas.subplots())
    canvas.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    image = f'<img src="{source}" width="{round(100 * size[0])}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def page(title: str, sections: dict[str, list[str]]) -> str:
    """Return the whole document."""
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    body = (
        f"<h2>{escape(name)}</h2>\n" + "\n".join(parts) for name, parts in sections.items() if parts
    )
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head>",
            f"<body><h1>{escape(title)}</h1>",
            *body,
            "</body></html>\n",
        ]
    )
