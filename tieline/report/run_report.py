"""report.html for one scan or a series."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from tieline.report import page
from tieline.report.charts import chart
from tieline.report.drawing import grid_drawing
from tieline_core.errors import listing
from tieline_core.grid.labels import natural_order
from tieline_core.results.result import Result, Series
from tieline_sims.figures import Curve, Plot

_HEADLINES = {"ok": "estimated", "partial": "estimated in part", "failed": "not estimated"}
_MOST_CURVES = 8


def run_report(result: Result | Series) -> str:
    summary = result.summary
    scans = [one for one in (result if isinstance(result, Series) else [result]) if one.has_tables]
    sections = [_verdict(summary)]
    if scans:
        last = scans[-1]
        which = page.note(f"At the last scan, {last.time}." if isinstance(result, Series) else "")
        steps = last.summary["steps"]
        progress = Plot(
            "Convergence",
            "iteration",
            "largest step (pu or rad)",
            [Curve("", np.arange(len(steps)) + 1, steps)],
            log_y=True,
        )
        sections += [
            page.section("The grid", which, grid_drawing(last.tables)),
            page.section("Voltage profile", which, _profile(last)),
            _over_time(result) if isinstance(result, Series) else "",
            page.section("Rejected readings", which, _rejected(last)),
            page.section("Unobservable buses", which, _gaps(last.summary)),
            page.section("Converters", page.table(_rows(last.columns("converters")))) if last.scan.grid.has_dc else "",
            page.section("Convergence", chart(progress)),
        ]
    links = sorted(summary["traffic"].get("links", []), key=lambda link: natural_order(link["from"] + link["to"]))
    alone = page.note("" if links else "Nothing crossed a wire.")
    sections.append(
        page.section(
            "Who sent how much to whom", alone, page.table(links), page.table(summary["traffic"].get("stages", []))
        )
    )
    return page.page(f"Tieline: {summary['grid']}", sections)


def _verdict(summary: dict[str, Any]) -> str:
    passed, status = summary.get("chi_square", {}).get("passed"), summary["status"]
    lines = [summary["message"], *summary.get("warnings", [])]
    lines += ["The readings agree with the estimate as well as their sigmas promise."] * (passed is True)
    lines += [f"{len(summary['rejected'])} reading(s) were rejected."] if summary.get("rejected") else []
    figures = {
        "method": summary["method"], "coupling": summary["coupling"], "areas": len(summary["areas"]) or None,
        "objective": summary["objective"], "degrees of freedom": summary["degrees_of_freedom"],
        "iterations": summary["iterations"], "seconds": round(summary["seconds"], 3),
        "rounds": summary["traffic"]["rounds"], "bytes": f"{summary['traffic']['bytes']:,}",
    }  # fmt: skip
    colour = "partial" if status == "ok" and passed is False else status
    return page.verdict(colour, f"{summary['grid']}: {_HEADLINES[status]} ({status})", lines) + page.facts(figures)


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    lists = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _profile(result: Result) -> str:
    buses, grid = result.columns("buses"), result.scan.grid
    names = sorted(set(result.tables.grid.buses.area.tolist()), key=natural_order)
    order = np.arange(len(buses["bus"])) + 1
    curves = [
        Curve(name, order[at], buses["vm_pu"][at], 1.96 * buses["vm_sigma_pu"][at], joined=False)
        for name in names
        for at in [buses["area"] == name]
    ]
    extremes = ""
    if np.isfinite(buses["vm_pu"]).any():
        low, high = np.nanargmin(buses["vm_pu"]), np.nanargmax(buses["vm_pu"])
        extremes = " ".join(
            f"{word}: {buses['vm_pu'][at]:.4f} pu at bus {buses['bus'][at]}"
            + (f", phase {buses['phase'][at]}." if "phase" in buses else ".")
            for word, at in (("Lowest", low), ("Highest", high))
        )
    widest = 1.96 * np.nan_to_num(buses["vm_sigma_pu"]).max(initial=0)
    bars = f" Bars are 95% intervals; the widest is ±{widest:.2g} pu." if widest else ""
    return chart(Plot("Voltage profile", f"buses in the order of {grid.name}", "voltage (pu)", curves)) + page.note(
        extremes + bars
    )


def _rejected(result: Result) -> str:
    columns = result.columns("measurements")
    bad = np.flatnonzero(columns["status"] == "bad")
    bad = bad[np.argsort(-np.nan_to_num(columns["normalized_residual"][bad], nan=np.inf))]
    critical = result.summary["critical"]
    unchecked = f"Nothing checks these critical readings, so an error in them would not show: {listing(critical, 40)}."
    listed = page.table(
        _rows({name: column[bad] for name, column in columns.items() if name not in ("status", "time")})
    )
    return (listed or page.note("None.")) + page.note(unchecked if critical else "")


def _gaps(summary: dict[str, Any]) -> str:
    if not summary["unobservable_buses"]:
        return page.note("None.")
    islands = [
        {"observable island": at + 1, "buses": listing(buses, 30)}
        for at, buses in enumerate(summary["observable_islands"])
    ]
    proposals = page.note("These meters would close the gaps:") + page.table(summary["proposed_meters"])
    return page.note(listing(summary["unobservable_buses"], 200)) + page.table(islands) + proposals


def _over_time(series: Series) -> str:
    seconds = np.array([result.scan.time for result in series], dtype=float)
    voltages, ids = series.vm, series[0].scan.grid.bus_names(np.arange(series.vm.shape[1]))
    with warnings.catch_warnings(action="ignore"):  # a failed scan is all NaN
        order = np.argsort(np.nanmean(voltages, axis=0))[: np.isfinite(voltages).any(axis=0).sum()]
    chosen = np.unique(order[np.linspace(0, len(order) - 1, _MOST_CURVES).astype(int)]) if len(order) else order
    curves = [Curve(f"bus {ids[bus]}", seconds - seconds[0], voltages[:, bus]) for bus in chosen]
    eventful = [
        {"time": scan["time"], "status": scan["status"], "event": scan.get("event", ""),
         "rejected": listing(scan.get("rejected", [])),
         "message": "; ".join(filter(None, [scan["message"].rstrip("."), *scan.get("warnings", [])]))}
        for scan in series.summary["scans"]
        if scan["status"] != "ok" or scan.get("rejected") or scan.get("event") or scan.get("retrain")
    ]  # fmt: skip
    plot = Plot("Voltages over time", f"seconds after {series[0].time}", "voltage (pu)", curves)
    picked = page.note("Buses are picked evenly from the lowest mean voltage to the highest.")
    return page.section("Voltages over time", chart(plot), picked, page.table(eventful))
