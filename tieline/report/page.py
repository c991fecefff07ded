"""The frame of a report, and its text. Everything that a user named passes through `escape` here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

Row = Mapping[str, object]
"""A row of a table, by column name."""

ALARM = "#c62828"
"""The colour of what is wrong. No area or curve gets it."""
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b68ee", "#708090")
_MOST_ROWS = 200
"""A longer table is cut short, to keep the page light. The files beside the report have every row."""
_SECURITY_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
"""The browser runs no script and fetches nothing, whatever a name in the grid file holds."""
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2733;background:#fff;max-width:980px;margin:2em auto;padding:0 1em}
h1{font-size:1.5em;margin:0}h2{font-size:1.15em;margin:2em 0 .4em;border-bottom:1px solid #d8dee4}
h1,p,li{overflow-wrap:anywhere}td{overflow-wrap:break-word;max-width:34em}.rows{overflow-x:auto}
svg{max-width:100%;height:auto;font-size:12px}svg text{fill:#44515e}
.verdict{padding:.9em 1.2em;border-left:8px solid;border-radius:4px}.verdict p{margin:.3em 0 0}
.ok{border-color:#2e7d32;background:#edf7ee}.partial{border-color:#e69f00;background:#fff6e0}
.failed{border-color:#c62828;background:#fdeeee}.note{color:#5b6875;font-size:.9em}
.facts{display:flex;flex-wrap:wrap;gap:.6em 2.2em;margin:1em 0}.facts b{display:block;font-size:1.15em}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}th,td{padding:.15em .9em .15em 0;text-align:left}
th{border-bottom:1px solid #9aa5b1}tr:nth-child(even){background:#f6f8fa}
.legend span{margin-right:1.2em;display:inline-block}
.legend i{display:inline-block;width:.8em;height:.8em;margin-right:.35em;border-radius:2px}
"""


def colour_at(number: int) -> str:
    """Return the colour of the area or curve with this number. The colours repeat when they run out."""
    return _COLOURS[number % len(_COLOURS)]


def page(title: str, sections: Iterable[str]) -> str:
    """Return a whole HTML document. `sections` are HTML, and the empty ones are left out."""
    body = "\n".join(section for section in sections if section)
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">'
        f'<meta name="viewport" content="width=device-width,initial-scale=1"><style>{_STYLE}</style></head>\n'
        f"<body>\n{body}\n</body></html>\n"
    )


def verdict(status: str, headline: str, lines: Iterable[str]) -> str:
    """Return the box at the top of a report, in the colour of `status`: ok, partial or failed."""
    text = "".join(f"<p>{escape(line)}</p>" for line in lines if line)
    return f'<div class="verdict {status}" id="verdict"><h1>{escape(headline)}</h1>{text}</div>'


def section(heading: str, *parts: str) -> str:
    """Return the parts, which are HTML, under a heading. If all are empty, return nothing."""
    if not any(parts):
        return ""
    return f"<h2>{escape(heading)}</h2>{''.join(parts)}"


def note(text: str) -> str:
    """Return a paragraph in small print, or nothing for an empty text."""
    return f'<p class="note">{escape(text)}</p>' if text else ""


def facts(figures: Mapping[str, object]) -> str:
    """Return a row of large figures, each above its name. Those that are missing are left out."""
    cells = ""
    for name, value in figures.items():
        text = _as_text(value)
        if text:
            cells += f"<div><b>{escape(text)}</b>{escape(name)}</div>"
    return f'<div class="facts">{cells}</div>'


def table(rows: Sequence[Row]) -> str:
    """Return the rows as a table, or nothing if there are none. A row need not have every column."""
    if not rows:
        return ""
    shown = rows[:_MOST_ROWS]
    names = column_names(shown)
    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in names)
    body = ""
    for row in shown:
        cells = "".join(f"<td>{escape(_as_text(row.get(name)))}</td>" for name in names)
        body += f"<tr>{cells}</tr>"
    html = f'<div class="rows"><table><tr>{head}</tr>{body}</table></div>'
    if len(rows) > len(shown):
        html += note(f"And {len(rows) - len(shown)} more.")
    return html


def legend(entries: Iterable[tuple[str, str]]) -> str:
    """Return a line of coloured squares with their names, from pairs of a name and a colour."""
    keys = "".join(f'<span><i style="background:{colour}"></i>{escape(name)}</span>' for name, colour in entries)
    return f'<p class="legend">{keys}</p>'


def column_names(rows: Iterable[Row]) -> list[str]:
    """Return every name that a row has, in the order of first appearance."""
    names: dict[str, None] = {}
    for row in rows:
        names |= dict.fromkeys(row)
    return list(names)


def is_missing(value: object) -> bool:
    """Say whether a value is None or NaN, which is the one value that differs from itself."""
    return value is None or bool(value != value)


def _as_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if is_missing(value):
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)
