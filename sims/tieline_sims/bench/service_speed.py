"""The time from a scan file's arrival at running services to their results."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from statistics import median

from tieline.launcher.session import Session
from tieline_core.formats.native.part_file import read_part
from tieline_core.formats.tables.measurement_file import read_measurement_file
from tieline_core.methods.options import Options
from tieline_sims.bench.cases import field_scans, load_case, moving_scans
from tieline_sims.bench.local_deployment import LocalDeployment
from tieline_sims.figures import Figure

_SCANS = 24
_SETTLING_SCANS = 3
"""They load the code and find the lasting faults, and are not timed."""
_PATIENCE_SECONDS = 60.0
"""The services' deadline. No area is absent here, so only a slow first scan could meet it."""


def service_figures(case: str, areas: int, count: int = _SCANS) -> list[Figure]:
    """Time field scans through services, in turns with reading an area's file and with a local estimate."""
    grid = load_case(case)
    scans = field_scans(moving_scans(grid, count))
    settings = {"deadline_seconds": _PATIENCE_SECONDS, "settle_seconds": 0.0, "report": False}
    times = []
    with (
        tempfile.TemporaryDirectory() as name,
        LocalDeployment(Path(name), grid, areas, Options(), **settings) as services,
        Session(grid, areas, Options()) as session,
    ):
        services.start()
        services.wait_until_linked()
        own_grids = {holder: read_part(services.folder / holder).grid for holder in services.holders}
        for number, scan in enumerate(scans):
            texts = services.files(scan.at(number))
            arrived = services.hand_in(texts, f"{number}.csv")
            for holder in services.holders:
                services.summary(holder, number)
            through_services = time.perf_counter() - arrived

            largest = max(texts, key=lambda holder: len(texts[holder]))
            copy = services.folder / "copy.csv"
            copy.write_text(texts[largest])
            began = time.perf_counter()
            read_measurement_file(copy, own_grids[largest])
            session.estimate(scans[0].with_values(scan.values))
            times.append((through_services, time.perf_counter() - began))
    in_services, bare = map(median, zip(*times[_SETTLING_SCANS:], strict=True))
    name = f"field scans, {case}, {areas} services ({in_services * 1e3:.0f} ms from file to result)"
    return [Figure(f"{name}: time over that of reading one area's file and estimating", 2, in_services / bare)]
