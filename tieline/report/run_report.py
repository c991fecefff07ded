"""report.html for one scan or a series. Each section of the page has a function here."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tieline.report import page
from tieline.report.charts import chart
from tieline.report.diagnosis import diagnosis_section, is_in_doubt
from tieline.report.drawing import grid_drawing
from tieline.report.plots import Curve, Plot
from tieline.report.switching import switching_section, switchings_of
from tieline_core.arrays import Floats, Ints
from tieline_core.errors import listing
from tieline_core.grid.labels import natural_order
from tieline_core.results.result import Result
from tieline_core.results.series import Series

Summary = dict[str, Any]
"""The content of summary.json, or one scan's part of it."""

_HEADLINES = {"ok": "estimated", "partial": "estimated in part, or in doubt", "failed": "not estimated"}
_SIGMAS_OF_95_PERCENT = 1.96
"""A normal error is within this many standard deviations 95% of the time."""
_MOST_CURVES = 8
"""There are this many colours."""
_FEWEST_LOADED_BRANCHES = 10
"""So many are listed even if fewer are overloaded."""
_LOADING_COLUMNS = ("branch", "phase", "from_bus", "to_bus", "p_from_mw", "q_from_mvar", "i_from_ka", "loading_percent")

# Longer lists of names are cut short. summary.json has them whole.
_MOST_CRITICAL_READINGS = 40
_MOST_BUSES_OF_AN_ISLAND = 30
_MOST_UNOBSERVABLE_BUSES = 200


def run_report(result: Result | Series) -> str:
    """Return the HTML of report.html. Of a series, most sections show the last scan that has an estimate."""
    summary = result.summary
    results = list(result) if isinstance(result, Series) else [result]
    estimated = [one for one in results if one.has_tables]
    sections = [_verdict(summary), page.section("What is wrong", diagnosis_section(summary))]
    if estimated:
        sections += _estimate_sections(result, estimated[-1])
    sections.append(page.section("Who sent how much to whom", _traffic(summary)))
    return page.page(f"Tieline: {summary['grid']}", sections)


def _estimate_sections(result: Result | Series, last: Result) -> list[str]:
    which_scan = ""
    over_time = ""
    if isinstance(result, Series):
        which_scan = page.note(f"At the last scan, {last.time}.")
        over_time = _voltages_over_time(result)
    converters = page.table(_rows(last.columns("converters"))) if last.scan.grid.has_dc else ""
    switching = switching_section(last)
    return [
        page.section("The grid", which_scan, grid_drawing(last.tables)),
        page.section("Switching", which_scan if switching else "", switching),
        page.section("Voltage profile", which_scan, _voltage_profile(last)),
        page.section("Voltages over time", over_time),
        page.section("Most loaded branches", _most_loaded_branches(last, which_scan)),
        page.section("Rejected readings", which_scan, _rejected_readings(last)),
        page.section("Unobservable buses", which_scan, _unobservable_buses(last.summary)),
        page.section("Converters", converters),
        page.section("Convergence", _convergence(last.summary)),
    ]


def _verdict(summary: Summary) -> str:
    """Return the box with the status and the warnings, and the row of figures under it."""
    status = summary["status"]
    passed_chi_square = summary.get("chi_square", {}).get("passed")  # None where there was no test
    lines = [summary["message"], *summary.get("warnings", [])]
    if passed_chi_square is True:
        lines.append("The readings agree with the estimate as well as their sigmas promise.")
    if summary.get("rejected"):
        lines.append(f"{len(summary['rejected'])} reading(s) were rejected.")
    figures = {
        "method": summary["method"],
        "coupling": summary["coupling"],
        "areas": len(summary["areas"]) or None,
        "objective": summary["objective"],
        "degrees of freedom": summary["degrees_of_freedom"],
        "iterations": summary["iterations"],
        "seconds": round(summary["seconds"], 3),
        "rounds": summary["traffic"]["rounds"],
        "bytes": f"{summary['traffic']['bytes']:,}",
    }
    # A poor fit, a tie or a corrected model leaves the status ok, but the box should not be green.
    colour = "partial" if status == "ok" and is_in_doubt(summary) else status
    headline = f"{summary['grid']}: {_HEADLINES[status]} ({status})"
    return page.verdict(colour, headline, lines) + page.facts(figures)


def _voltage_profile(result: Result) -> str:
    """Return a chart of each bus's voltage with its error bar, and a note on the extremes."""
    buses = result.columns("buses")
    voltages = buses["vm_pu"]
    sigmas = buses["vm_sigma_pu"]
    positions = np.arange(len(voltages)) + 1
    curves = []
    for area in sorted(set(result.tables.grid.buses.area.tolist()), key=natural_order):
        inside = buses["area"] == area
        bars = _SIGMAS_OF_95_PERCENT * sigmas[inside]
        curves.append(Curve(area, positions[inside], voltages[inside], bars, joined=False))
    plot = Plot("Voltage profile", f"buses in the order of {result.scan.grid.name}", "voltage (pu)", curves)

    caption = ""
    if np.isfinite(voltages).any():
        lowest = _voltage_in_words(buses, int(np.nanargmin(voltages)))
        highest = _voltage_in_words(buses, int(np.nanargmax(voltages)))
        caption = f"Lowest: {lowest}. Highest: {highest}."
    widest_bar = _SIGMAS_OF_95_PERCENT * np.nan_to_num(sigmas).max(initial=0)
    if widest_bar:
        caption += f" Bars are 95% intervals; the widest is ±{widest_bar:.2g} pu."
    return chart(plot) + page.note(caption)


def _voltage_in_words(buses: Mapping[str, Any], row: int) -> str:
    words = f"{buses['vm_pu'][row]:.4f} pu at bus {buses['bus'][row]}"
    if "phase" in buses:
        words += f", phase {buses['phase'][row]}"
    return words


def _voltages_over_time(series: Series) -> str:
    """Return a chart of some buses' voltages, and a table of the scans at which something happened."""
    times = np.array([result.scan.time for result in series], dtype=float)
    voltages = series.vm
    names = series[0].scan.grid.bus_names(np.arange(voltages.shape[1]))
    curves = [Curve(f"bus {names[bus]}", times - times[0], voltages[:, bus]) for bus in _typical_buses(voltages)]
    plot = Plot("Voltages over time", f"seconds after {series[0].time}", "voltage (pu)", curves)
    caption = page.note("Buses are picked evenly from the lowest mean voltage to the highest.")
    scans = zip(series.summary["scans"], switchings_of(list(series)), strict=True)
    eventful = [_event_row(scan, switched) for scan, switched in scans if switched or _is_eventful(scan)]
    return chart(plot) + caption + page.table(eventful)


def _typical_buses(voltages: Floats) -> Ints:
    """Pick buses evenly from the lowest mean voltage to the highest. `voltages` has a row for each scan."""
    with warnings.catch_warnings(action="ignore"):  # A bus that no scan estimates has no mean.
        means = np.nanmean(voltages, axis=0)
    estimated_count = np.isfinite(voltages).any(axis=0).sum()
    ranked = np.argsort(means)[:estimated_count]  # NaN sorts last.
    if len(ranked) == 0:
        return ranked
    ranks = np.linspace(0, len(ranked) - 1, _MOST_CURVES).astype(int)
    return np.unique(ranked[ranks])


def _is_eventful(scan: Summary) -> bool:
    return scan["status"] != "ok" or any(scan.get(key) for key in ("rejected", "event", "retrain", "model_errors"))


def _event_row(scan: Summary, switched: str) -> page.Row:
    remarks = [scan["message"].rstrip("."), *scan.get("warnings", [])]
    return {
        "time": scan["time"],
        "status": scan["status"],
        "event": scan.get("event", ""),
        "switched": switched,
        "rejected": listing(scan.get("rejected", [])),
        "message": "; ".join(remark for remark in remarks if remark),
    }


def _most_loaded_branches(result: Result, which_scan: str) -> str:
    """Return a table of every overloaded branch or else of the most loaded ones, or nothing if none has a rating."""
    rows: list[Mapping[str, Any]] = []
    for name in ("branches", "dc_lines") if result.scan.grid.has_dc else ("branches",):
        columns = result.columns(name)
        rated = ~np.isnan(columns["loading_percent"])
        shown = {key: columns[key][rated] for key in _LOADING_COLUMNS if key in columns}
        if name == "dc_lines":
            shown["branch"] = np.char.add("DC ", shown["branch"].astype(str))
        rows += _rows(shown)
    rows.sort(key=lambda row: -row["loading_percent"])
    overloaded = sum(row["loading_percent"] > 100 for row in rows)
    return which_scan + page.table(rows[: max(overloaded, _FEWEST_LOADED_BRANCHES)]) if rows else ""


def _rejected_readings(result: Result) -> str:
    """Return a table of the rejected readings, worst first, and a note on the critical ones."""
    columns = result.columns("measurements")
    rejected = np.flatnonzero(columns["status"] == "bad")
    residuals = np.nan_to_num(columns["normalized_residual"][rejected], nan=np.inf)
    worst_first = rejected[np.argsort(-residuals)]
    shown = {name: column[worst_first] for name, column in columns.items() if name not in ("status", "time")}
    html = page.table(_rows(shown)) or page.note("None.")
    if result.summary["critical"]:
        critical = listing(result.summary["critical"], _MOST_CRITICAL_READINGS)
        html += page.note(f"Nothing checks these critical readings, so an error in them would not show: {critical}.")
    return html


def _unobservable_buses(summary: Summary) -> str:
    """Return the unobservable buses, the observable islands, and the meters that would join them."""
    if not summary["unobservable_buses"]:
        return page.note("None.")
    islands = [
        {"observable island": number, "buses": listing(buses, _MOST_BUSES_OF_AN_ISLAND)}
        for number, buses in enumerate(summary["observable_islands"], start=1)
    ]
    return (
        page.note(listing(summary["unobservable_buses"], _MOST_UNOBSERVABLE_BUSES))
        + page.table(islands)
        + page.note("These meters would close the gaps:")
        + page.table(summary["proposed_meters"])
    )


def _convergence(summary: Summary) -> str:
    steps = summary["steps"]
    curve = Curve("", np.arange(len(steps)) + 1, steps)
    return chart(Plot("Convergence", "iteration", "largest step (pu or rad)", [curve], log_y=True))


def _traffic(summary: Summary) -> str:
    """Return tables of the messages and bytes, by link and by stage."""
    traffic = summary["traffic"]
    links = sorted(traffic.get("links", []), key=lambda link: natural_order(link["from"] + link["to"]))
    by_link = page.table(links) or page.note("Nothing crossed a wire.")
    return by_link + page.table(traffic.get("stages", []))


def _rows(columns: Mapping[str, ArrayLike]) -> list[page.Row]:
    """Turn columns into rows of plain Python values."""
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, values, strict=True)) for values in zip(*lists, strict=True)]
