"""The folders of a deployment: for each party its own part, readings, config and key, and nothing of another's."""

from __future__ import annotations

import contextlib
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from tieline.deployment.compose import Site, compose_text
from tieline_agents import health
from tieline_agents.config import CONFIG, SECRET_KEY, Config, Peer, read_config, read_secret_key
from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.native.grid_json import grid_to_json
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.native.part_file import digest, write_part
from tieline_core.formats.tables.measurement_file import write_measurement_file
from tieline_core.formats.text import read_bytes, write_atomically
from tieline_core.grid.division import Division, cut
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.alignment import estimation_times, sets_the_time
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.running.distribution import local_elements, meter_owners
from tieline_core.running.wiring import party_graph, require_wiring
from tieline_protocol.admission import new_secret_key, public_key

LOOPBACK, USUAL_PORT = "127.0.0.1", 5570


@dataclass(frozen=True)
class Addresses:
    hosts: list[str] = field(default_factory=list)
    """Each as PARTY=HOST or PARTY=HOST:PORT."""
    by_name: bool = False
    """A party's host is its folder's name, as in a Compose network."""
    port: int | None = None
    """The first. Parties that listen get one each, counting up."""

    def sites(self, folders: dict[str, str], listeners: list[str]) -> dict[str, Site]:
        given = {name: (folder, "") for name, folder in folders.items() if self.by_name}
        for text in self.hosts:
            found = re.fullmatch(r"(.+)=([A-Za-z0-9_.-]+)(?::([0-9]{1,5}))?", text)
            party = found and next((name for name, folder in folders.items() if found[1] in (name, folder)), None)
            if not found or not party:
                raise InputError(f"a host is given as PARTY=HOST[:PORT], for one of {listing(folders)}; not '{text}'")
            given[party] = (found[2], found[3] or "")
        remote = any(not Site("", host).is_loopback for host, _ in given.values())
        if remote and (lacking := [name for name in listeners if name not in given]):
            raise InputError(f"others must call {listing(lacking)}, so give the host of each with --host")
        # On one host, a port of its own keeps this deployment apart from any other.
        first = self.port or (USUAL_PORT if remote else 10_000 + secrets.randbelow(20_000))
        sites = {
            name: Site(folder, given.get(name, (folder if remote else LOOPBACK,))[0])
            for name, folder in folders.items()
        }
        for at, name in enumerate(listeners):
            sites[name] = replace(sites[name], port=int(given.get(name, ("", ""))[1] or first + at))
        taken = [(sites[name].host, sites[name].port) for name in listeners]
        if len(set(taken)) < len(taken) or not all(0 < port < 2**16 for _, port in taken):
            raise InputError("each party that listens needs a port of its own, from 1 to 65535")
        return sites


def deploy(
    out: Path, grid: Grid, scans: Measurements | None, division: Division, options: Options, addresses: Addresses,
    settings: dict[str, Any], update: bool = False, injections: Sequence[Path] = (),
) -> dict[str, Site]:  # fmt: skip
    """`settings` go into every config. With `update`, folders that exist keep their keys, limits and results."""
    grid, warnings = options.model_of(grid)
    parts = {part.name: part for part in cut(grid, division)[1]}
    require_wiring(list(parts.values()), options)
    graph = party_graph(list(parts.values()), options.coupling)
    parties = list(graph)
    calls = {name: [peer for peer in graph[name] if parties.index(peer) < parties.index(name)] for name in parties}
    names = _folder_names(parties)
    old = {name: read_config(out / names[name]) for name in parties if update and (out / names[name] / CONFIG).exists()}
    ports = [int(config.listen.rpartition(":")[2]) for config in old.values() if config.listen]
    addresses = replace(addresses, port=addresses.port or min(ports, default=None))
    sites = addresses.sites(names, [n for n in parties if len(calls[n]) < len(graph[n])])
    folders = {name: out / site.folder for name, site in sites.items()}
    used = [folder for folder in folders.values() if folder.exists() and any(folder.iterdir())]
    if used and not update:
        raise InputError(f"{listing(used)} already hold files; choose another folder, or add --update")
    keys = {n: read_secret_key(f) if (f / SECRET_KEY).exists() else new_secret_key() for n, f in folders.items()}
    common: dict[str, Any] = settings | {
        "grid_digest": digest([grid_to_json(replace(grid, readings=None)), division.of_bus.tolist()]),
        "parties": parties, "with_readings": list(parts), "options": options.as_dict(), "warnings": warnings,
    }  # fmt: skip
    configs, models = {}, _models_by_area(injections, grid, division)
    for name in parties:
        endpoints = {peer: sites[peer].endpoint for peer in calls[name]}
        peers = [Peer(name=n, public_key=public_key(keys[n]), endpoint=endpoints.get(n)) for n in graph[name]]
        kept = {key: value for key, value in old.get(name, ()) if key.endswith(("_seconds", "_bytes"))}
        try:
            configs[name] = Config(
                name=name, listen=sites[name].listen, peers=peers, injections=[*models.get(name, ())], **kept | common
            )
        except ValidationError as error:
            raise InputError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}") from None
    with contextlib.ExitStack() as locks:
        for folder in used:
            locks.enter_context(health.sole_use(folder))
        for name, folder in folders.items():
            write_atomically(folder / SECRET_KEY, keys[name] + "\n", mode=0o600)
            write_atomically(folder / CONFIG, configs[name].as_toml())
            for file, path in models.get(name, {}).items():
                write_atomically(folder / file, read_bytes(path))
            if name in parts:
                write_part(folder, parts[name])
                (folder / "inbox").mkdir(exist_ok=True)
    if scans is not None:
        for name, own in shares_of(scans, division, list(parts.values())).items():
            write_measurement_file(folders[name] / "inbox" / f"scans-{digest(own.values.tolist())[:8]}.csv", own)
    write_atomically(out / "docker-compose.yml", compose_text(sites))
    return sites


def _models_by_area(paths: Sequence[Path], grid: Grid, division: Division) -> dict[str, dict[str, Path]]:
    models: dict[str, dict[str, Path]] = {}
    for path, learned in zip(paths, read_injections(paths, grid), strict=True):
        owners = np.unique(meter_owners(grid, division, learned.inputs.followed_by(learned.outputs)))
        if len(owners) > 1:
            raise FileError(
                path, [("", "it spans several areas, and each must hold its own; use tieline learn --area")]
            )
        own = models.setdefault(division.parties[owners[0]], {})
        own[f"injections-{len(own) + 1}.npz"] = path
    return models


def shares_of(scans: Measurements, division: Division, parts: list[Part]) -> dict[str, Measurements]:
    """Each party's own readings. One that has none in a scan gets an empty one, which tells it the time."""
    times = estimation_times(scans).tolist()
    owners, shares = meter_owners(scans.grid, division, scans.readings), {}
    for number, part in enumerate(parts):
        own = own_readings(scans.take(owners == number), part)
        unmet = np.setdiff1d(times, own.readings.time[sets_the_time(scans)[owners == number]]).tolist()
        for time in unmet if times else [np.nan] * (not len(own)):
            own = own.followed_by(_empty_reading(part, time))
        shares[part.name] = replace(own, time_labels=scans.time_labels)
    return shares


def own_readings(own: Measurements, part: Part) -> Measurements:
    """Readings of the whole grid that are all a part's own, as readings of that part."""
    return replace(own, grid=part.grid, readings=replace(own.readings, element=local_elements(part, own.readings)))


def _empty_reading(part: Part, time: float) -> Measurements:
    bus = int(part.own.argmax())
    kind = "lcc_idc" if part.name == COORDINATOR else "dc_vm" if part.grid.buses.phase[bus] == DC else "vm"
    meters = Meters.of(type=[CODES[kind]], element=[bus])
    blank = Measurements.in_per_unit(part.grid, meters, np.full(1, np.nan), np.full(1, np.inf), ["no-reading"])
    return replace(blank, readings=replace(blank.readings, time=np.full(1, time)))


def _folder_names(parties: list[str]) -> dict[str, str]:
    """Names that also serve for a host and a Compose service."""
    folders: dict[str, str] = {}
    for number, name in enumerate(parties, 1):
        plain = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-_")[:50] or "area"
        while plain.lower() in [folder.lower() for folder in folders.values()]:
            plain += f"-{number}"
        folders[name] = plain
    return folders
