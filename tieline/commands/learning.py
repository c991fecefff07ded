"""tieline learn."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from tieline import api
from tieline.commands import common
from tieline.commands.common import complain, protect, say, with_progress
from tieline.launcher.session import divide
from tieline_core.errors import InputError, listing
from tieline_core.formats.native.injection_file import write_injections
from tieline_core.formats.native.part_file import read_part
from tieline_core.grid.division import cut
from tieline_core.grid.part import whole
from tieline_core.running.distribution import meter_owners

_AS_GOOD = 1.03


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
    date_order: common.DateOrder = None,
) -> None:
    """Learn to predict the injections between smart-meter readings from the live SCADA readings."""
    from tieline.deployment.folders import own_readings
    from tieline_core.learning import training
    from tieline_core.learning.history import read_history, tabulated

    for given in (grid, history, meters):
        protect(given, out)
    folder = Path(grid).parent if Path(grid).name == "grid.json" else Path(grid)
    part = read_part(folder) if (folder / "part.json").exists() else None
    network = part.grid if part else api.read_grid(grid, encoding=encoding)
    past = read_history(history, network, encoding, date_order)
    scan = api.read_measurements(meters, network, encoding=encoding, date_order=date_order)
    if area is None and areas != "grid":
        raise InputError("a model is learned for one area at a time: name it with --area")
    if area is not None and part is None:
        division = divide(network, areas, "tree", encoding)
        if area not in division.names:
            raise InputError(f"there is no area '{area}'; there are {listing(division.names)}")
        part = cut(network, division)[1][number := division.names.index(area)]
        past, scan = (
            own_readings(one.take(meter_owners(network, division, one.readings) == number), part)
            for one in (past, scan)
        )
    table = tabulated(past)
    lesson = training.learn(part or whole(network), table, scan, samples, seed, with_progress, with_network=not linear)
    for note in lesson.notes:
        complain(f"warning: {history}: {note}")
    kw = {
        name: 1000 * network.base_mva * error
        for name, error in lesson.errors.items()
        if not linear or name != "network"
    }
    model, count = lesson.network, len(table.times)
    write_injections(out, scan.grid, model, {"held_out_error_kw": kw, "snapshots": count, "history": lesson.notes})
    say(f"{len(model.outputs)} injections from {len(model.inputs)} live meters, learned from {count} snapshots")
    say("mean error on held-out history: " + ", ".join(f"{name} {error:.3g} kW" for name, error in kw.items()))
    if not linear and kw["linear"] <= _AS_GOOD * kw["network"]:
        say("a linear regression does as well here; --linear keeps that, in a much smaller file")
    say(f"model in {out}")
