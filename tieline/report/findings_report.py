"""The files of a study or a benchmark: figures.json, its tables, its plots and report.html."""

from __future__ import annotations

import re
from pathlib import Path

from tieline.report import page
from tieline.report.charts import chart, standalone
from tieline_core.formats.native.result_folder import json_text
from tieline_core.formats.tables.table import csv_text
from tieline_core.formats.text import write_atomically
from tieline_sims.figures import Findings

FIGURES = "figures.json"


def write_findings(findings: Findings, folder: Path, report: bool = True) -> None:
    for name, rows in findings.tables.items():
        names = dict.fromkeys(column for row in rows for column in row)
        cells = {column: [_cell(row.get(column)) for row in rows] for column in names}
        write_atomically(folder / f"{_file_name(name)}.csv", csv_text(cells))
    for plot in findings.plots:
        write_atomically(folder / f"{_file_name(plot.title)}.svg", standalone(plot))
    if report:
        write_atomically(folder / "report.html", findings_report(findings))
    write_atomically(folder / FIGURES, json_text([figure.as_row() for figure in findings.figures]))


def findings_report(findings: Findings) -> str:
    met, count = sum(figure.met for figure in findings.figures), len(findings.figures)
    headline = findings.title + (f": {met} of {count} figures met" if count else "")
    sections = [
        page.verdict("ok" if met == count else "partial", headline, findings.notes),
        page.section("Figures", page.table([figure.as_row() for figure in findings.figures])),
        *(page.section(plot.title, chart(plot)) for plot in findings.plots),
        *(page.section(name.capitalize(), page.table(rows)) for name, rows in findings.tables.items()),
    ]
    return page.page(findings.title, sections)


def _cell(value: object) -> str:
    return "" if value is None or value != value else str(value)


def _file_name(title: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
