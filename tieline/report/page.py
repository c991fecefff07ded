"""The frame of a report, and its text. Everything that a user named passes through `escape` here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#7b68ee", "#708090")
ALARM = "#c62828"
_MOST_ROWS = 200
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


def page(title: str, sections: Iterable[str]) -> str:
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f'<meta name="viewport" content="width=device-width,initial-scale=1"><style>{_STYLE}</style></head>\n<body>\n'
        + "\n".join(section for section in sections if section)
        + "\n</body></html>\n"
    )


def verdict(status: str, headline: str, lines: Iterable[str]) -> str:
    text = "".join(f"<p>{escape(line)}</p>" for line in lines if line)
    return f'<div class="verdict {status}" id="verdict"><h1>{escape(headline)}</h1>{text}</div>'


def section(heading: str, *parts: str) -> str:
    return f"<h2>{escape(heading)}</h2>{''.join(parts)}" if any(parts) else ""


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def facts(pairs: dict[str, Any]) -> str:
    cells = (f"<div><b>{escape(shown(value))}</b>{escape(name)}</div>" for name, value in pairs.items() if shown(value))
    return f'<div class="facts">{"".join(cells)}</div>'


def table(rows: Sequence[dict[str, Any]]) -> str:
    if not rows:
        return ""
    names = list(dict.fromkeys(name for row in rows[:_MOST_ROWS] for name in row))
    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in names)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(shown(row.get(name)))}</td>" for name in names) + "</tr>"
        for row in rows[:_MOST_ROWS]
    )
    rest = note(f"And {len(rows) - _MOST_ROWS} more.") if len(rows) > _MOST_ROWS else ""
    return f'<div class="rows"><table><tr>{head}</tr>{body}</table></div>{rest}'


def legend(entries: Iterable[tuple[str, str]]) -> str:
    keys = "".join(f'<span><i style="background:{colour}"></i>{escape(name)}</span>' for name, colour in entries)
    return f'<p class="legend">{keys}</p>'
