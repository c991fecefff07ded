"""The files of a study or a benchmark: figures.json, its tables, its plots and report.html."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

from tieline.report import page
from tieline.report.charts import chart, standalone
from tieline_core.formats.native.result_folder import json_text
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically

if TYPE_CHECKING:
    from collections.abc import Sequence

    from tieline_sims.figures import Findings

FIGURES = "figures.json"


def write_findings(findings: Findings, folder: Path, report: bool = True) -> None:
    """Write each table as CSV, each plot as SVG, report.html if asked for, and last of all figures.json."""
    for name, rows in findings.tables.items():
        write_atomically(folder / f"{_file_name(name)}.csv", _table_as_csv(rows))
    for plot in findings.plots:
        write_atomically(folder / f"{_file_name(plot.title)}.svg", standalone(plot))
    if report:
        write_atomically(folder / "report.html", findings_report(findings))
    write_atomically(folder / FIGURES, json_text([figure.as_row() for figure in findings.figures]))


def findings_report(findings: Findings) -> str:
    """Return the HTML of report.html: how many figures were met, and then the figures, plots and tables."""
    met = [figure for figure in findings.figures if figure.met]
    headline = findings.title
    if findings.figures:
        headline += f": {len(met)} of {len(findings.figures)} figures met"
    status = "ok" if len(met) == len(findings.figures) else "partial"
    sections = [
        page.verdict(status, headline, findings.notes),
        page.section("Figures", page.table([figure.as_row() for figure in findings.figures])),
    ]
    for plot in findings.plots:
        sections.append(page.section(plot.title, chart(plot)))
    for name, rows in findings.tables.items():
        sections.append(page.section(name.capitalize(), page.table(rows)))
    return page.page(findings.title, sections)


def _table_as_csv(rows: Sequence[page.Row]) -> str:
    columns = {}
    for name in page.column_names(rows):
        columns[name] = [_cell(row.get(name)) for row in rows]
    return csv_text(columns)


def _cell(value: object) -> str:
    return "" if page.is_missing(value) else str(value)


def _file_name(title: str) -> str:
    """Return the title in lower case, with hyphens for all but letters and digits."""
    return re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
