"""The command `tieline learn`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import complain, protect, say, warn, with_progress
from tieline.launcher.session import divide
from tieline_core.errors import InputError, listing
from tieline_core.formats.native.injection_file import write_injections
from tieline_core.formats.native.part_file import read_part
from tieline_core.formats.tables.measurement_file import read_measurement_file, read_tag_map
from tieline_core.formats.tables.measurement_rows import TableOptions
from tieline_core.grid.division import cut
from tieline_core.grid.part import Part, whole
from tieline_core.grid.tables import Grid
from tieline_core.measurements.readings import Measurements
from tieline_core.running.distribution import meter_owners

_AS_GOOD = 1.03
"""A linear regression whose error is within this factor of the network's does as well, for all practical ends."""
_KW_PER_MW = 1000


def learn(
    grid: Annotated[str, typer.Argument(metavar="GRID", help="A grid, or an area's folder from `tieline split`.")],
    history: Annotated[Path, typer.Argument(metavar="HISTORY", help="Smart-meter injections, with times.")],
    meters: Annotated[Path, typer.Option(metavar="SCAN", help="A scan, which shows the live meters and their sigmas.")],
    out: Annotated[Path, typer.Option("--out", help="The model file to write.")],
    area: Annotated[str | None, typer.Option(help="Learn for this one of --areas, from its data alone.")] = None,
    areas: common.Areas = "grid",
    linear: Annotated[bool, typer.Option("--linear", help="A linear regression alone, with no network.")] = False,
    samples: Annotated[int, typer.Option(min=500, max=10**6, help="Monte Carlo power flows.")] = 10_000,
    seed: common.Seed = 0,
    encoding: common.Encoding = None,
    frequency: common.Frequency = None,
    date_order: common.DateOrder = None,
    points: common.Points = None,
    scan_period: common.ScanPeriod = None,
    good_quality: common.GoodQuality = None,
) -> None:
    """Learn to predict the injections between smart-meter readings from the live SCADA readings."""
    # These are imported here, so that the other commands start without them.
    from tieline_core.learning import training
    from tieline_core.learning.history import tabulated

    for given in (grid, history, meters, points or grid):
        protect(given, out)
    part = _part_in_folder(Path(grid))
    network = part.grid if part else api.read_grid(grid, encoding=encoding, frequency=frequency)
    warn(network.warnings)
    options = TableOptions(encoding, date_order, scan_period, tuple(good_quality or ()))
    tag_map = None if points is None else read_tag_map(points, network, encoding)
    past = read_measurement_file(history, network, replace(options, is_history=True), tag_map)
    scan = read_measurement_file(meters, network, options, tag_map)
    warn(scan.warnings)
    if area is None and areas != "grid":
        raise InputError("a model is learned for one area at a time: name it with --area")
    if area is not None and part is None:
        part, past, scan = _cut_out_area(network, areas, area, encoding, past, scan)

    table = tabulated(past)
    trained = training.learn(part or whole(network), table, scan, samples, seed, with_progress, with_network=not linear)
    for note in trained.notes:
        complain(f"warning: {history}: {note}")

    errors_kw = {name: _KW_PER_MW * network.base_mva * error for name, error in trained.errors.items()}
    if linear:
        del errors_kw["network"]
    model = trained.network
    snapshots = len(table.times)
    notes = {"held_out_error_kw": errors_kw, "snapshots": snapshots, "history": trained.notes}
    write_injections(out, scan.grid, model, notes)

    say(f"{len(model.outputs)} injections from {len(model.inputs)} live meters, learned from {snapshots} snapshots")
    say("mean error on held-out history: " + ", ".join(f"{name} {error:.3g} kW" for name, error in errors_kw.items()))
    if not linear and errors_kw["linear"] <= _AS_GOOD * errors_kw["network"]:
        say("a linear regression does as well here; --linear keeps that, in a much smaller file")
    say(f"model in {out}")


def _part_in_folder(path: Path) -> Part | None:
    """Return an area's part if the path is its folder or the grid.json there, and otherwise None."""
    folder = path.parent if path.name == "grid.json" else path
    if not (folder / "part.json").exists():
        return None
    return read_part(folder)


def _cut_out_area(
    grid: Grid, areas: str, area: str, encoding: str | None, history: Measurements, scan: Measurements
) -> tuple[Part, Measurements, Measurements]:
    """Return one area's part of the grid, its share of the history, and its share of the scan."""
    from tieline.deployment.folders import own_readings

    division = divide(grid, areas, "tree", encoding)
    if area not in division.names:
        raise InputError(f"there is no area '{area}'; there are {listing(division.names)}")
    number = division.names.index(area)
    _, parts = cut(grid, division)
    part = parts[number]

    def share_of(measurements: Measurements) -> Measurements:
        is_own = meter_owners(grid, division, measurements.readings) == number
        return own_readings(measurements.take(is_own), part)

    return part, share_of(history), share_of(scan)
