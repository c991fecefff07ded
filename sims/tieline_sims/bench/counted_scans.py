"""The traffic of one method on one set of areas, counted at the sockets of real processes.

A first scan and a next one are counted. One more scan is then timed at each link delay, which a relay adds.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import partial

from tieline.launcher.session import Areas, Session, real_team
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.results.result import Result
from tieline_sims.bench.cases import BYTES_PER_READING
from tieline_sims.bench.relay import Relay
from tieline_sims.figures import Findings, Row

DELAYS_MS = (0, 10, 50)
"""One way, on every link."""

_SETTLING_SCANS = 6
"""A method that follows a series gets so many scans to learn its noise. The last of them counts as its next scan."""

SCANS_NEEDED = _SETTLING_SCANS + len(DELAYS_MS)


@dataclass(frozen=True)
class Counted:
    """What one method made of a series of scans."""

    results: dict[int, Result]
    """By the number of the scan, for all that were estimated."""
    next: Result
    milliseconds: dict[str, float | None]
    """The time of a next scan at each delay, by its column. It is None where the scan was left out."""


def count_scans(grid: Grid, areas: Areas, options: Options, scans: list[Measurements], longest: float) -> Counted:
    """Estimate some of `SCANS_NEEDED` scans. One that its delay would take beyond `longest` seconds is left out."""
    with closing(Relay()) as relay, Session(grid, areas, options, partial(real_team, reroute=relay.reroute)) as session:
        settling = _SETTLING_SCANS if options.entry.needs_times else 2
        results = {number: session.estimate(scans[number]) for number in range(settling)}
        following = results[settling - 1]
        milliseconds: dict[str, float | None] = {}
        for number, delay in enumerate(DELAYS_MS, _SETTLING_SCANS):
            relay.delay = delay / 1000
            column = f"ms_at_{delay}_ms"
            milliseconds[column] = None
            if 2 * relay.delay * following.traffic["rounds"] + following.seconds < longest:
                results[number] = session.estimate(scans[number])
                milliseconds[column] = results[number].seconds * 1000
    return Counted(results, following, milliseconds)


def add_scans(findings: Findings, tables: tuple[str, str, str], labels: Row, counted: Counted) -> list[Row]:
    """Add the first and the next scan to the tables of totals, of stages and of links. Returns the rows of totals."""
    totals, stages, links = (findings.tables.setdefault(name, []) for name in tables)
    rows = []
    for scan, result in (("first", counted.results[0]), ("next", counted.next)):
        traffic = result.traffic
        own_labels = labels | {"scan": scan}
        raw_bytes = BYTES_PER_READING * len(result.scan)
        row = own_labels | {name: traffic[name] for name in ("rounds", "messages", "bytes")}
        row |= {"raw_bytes": raw_bytes, "share_of_raw": traffic["bytes"] / raw_bytes}
        row["busiest_area_ms"] = 1000 * max(area["busy_seconds"] for area in result.summary["areas"])
        rows.append(row | (counted.milliseconds if scan == "next" else {}) | {"status": result.status})
        stages += [own_labels | stage for stage in traffic["stages"]]
        links += [own_labels | link for link in traffic["links"]]
    totals += rows
    return rows
