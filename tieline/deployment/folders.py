"""The folders of a deployment: for each party its own part, readings, config and key, and nothing of another's."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from tieline.deployment.compose import compose_text
from tieline.deployment.earlier import EarlierSplit, Key
from tieline.deployment.sites import Addresses as Addresses
from tieline.deployment.sites import Site, folder_names
from tieline_agents.config import CONFIG, SECRET_KEY, Config, Peer, config_faults
from tieline_agents.folder_lock import sole_use
from tieline_agents.inbox import INBOX
from tieline_core.errors import FileError, InputError, listing
from tieline_core.formats.native.grid_json import grid_to_json
from tieline_core.formats.native.injection_file import read_injections
from tieline_core.formats.native.part_file import digest, write_part
from tieline_core.formats.tables.measurement_file import write_measurement_file
from tieline_core.formats.tables.tag_map import TagMap
from tieline_core.formats.text import marked_as_utf8, read_bytes, write_atomically
from tieline_core.grid.division import Division, cut
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.part import Part
from tieline_core.grid.tables import DC, Grid
from tieline_core.measurements.alignment import estimation_times, sets_the_time
from tieline_core.measurements.meters import CODES, Meters
from tieline_core.measurements.readings import Measurements
from tieline_core.methods.options import Options
from tieline_core.running.distribution import local_elements, meter_owners, with_tie_ends_apart
from tieline_core.running.wiring import Graph, party_graph, require_wiring

_OWNER_ONLY = 0o600
"""The permissions of a secret key."""

_POINTS = "points.csv"

_LIMIT_SUFFIXES = ("_seconds", "_bytes")
"""The keys of a config that end so are its times and size limits. An operator tunes them, so an update keeps them."""
_KEYS_FOR_TAGS = ("points", "good_quality")
"""An operator may have set these for its own historian."""


@dataclass(frozen=True)
class _PartyFolder:
    """All that is to be written into one party's folder, apart from readings."""

    path: Path
    config: Config
    key: Key
    part: Part | None
    models: dict[str, Path]
    """The files of learned injections to copy in, by their names in the folder."""
    points: TagMap | None

    def write(self) -> None:
        if self.key.secret is not None:
            write_atomically(self.path / SECRET_KEY, self.key.secret + "\n", mode=_OWNER_ONLY)
        write_atomically(self.path / CONFIG, self.config.as_toml())
        for name, original in self.models.items():
            write_atomically(self.path / name, read_bytes(original))
        if self.points is not None:
            write_atomically(self.path / _POINTS, marked_as_utf8(self.points.as_csv(), self.config.encoding))
        if self.part is not None:
            write_part(self.path, self.part, self.config.grid_digest)
            (self.path / INBOX).mkdir(exist_ok=True)


def deploy(
    out: Path,
    grid: Grid,
    scans: Measurements | None,
    division: Division,
    options: Options,
    addresses: Addresses,
    settings: dict[str, Any],
    earlier: EarlierSplit | None = None,
    injections: Sequence[Path] = (),
    points: TagMap | None = None,
    new_keys: Collection[str] = (),
) -> dict[str, Site]:
    """Write a folder for each party and a Compose file into `out`, and return each party's site.

    Each party's share of `scans` goes into its inbox, and each file of `injections` to the area that it is about.
    Of `points`, each gets its own tags. `settings` are keys of `Config`, and go into every config. The parties of an
    `earlier` split keep their ports, limits, results and the way in which they read tags, and all but `new_keys` their
    keys. Every config is checked before anything is written.
    """
    grid, warnings = options.model_of(grid)
    _, parts = cut(grid, division)
    require_wiring(parts, options)
    part_of = {part.name: part for part in parts}
    graph = party_graph(parts, options.coupling)

    names = folder_names(list(graph))
    paths = {party: out / name for party, name in names.items()}
    in_use = [path for path in paths.values() if path.exists() and any(path.iterdir())]
    if in_use and earlier is None:
        raise InputError(f"{listing(in_use)} already hold files; choose another folder, or add --update")
    earlier = earlier or EarlierSplit()
    _require_own_folders(paths, earlier, new_keys)
    keys = {party: earlier.key_of(party, party in new_keys) for party in graph}
    sites = _sites(graph, names, addresses, earlier.configs)
    sites = {party: replace(site, has_new_key=keys[party].is_new) for party, site in sites.items()}
    models = _models_by_area(injections, grid, division)
    maps = {} if points is None else _maps_by_party(points, division, parts)
    shared = {key: value for key, value in settings.items() if value is not None} | {
        "grid_digest": digest([grid_to_json(replace(grid.plain(), readings=None)), division.of_bus.tolist()]),
        "parties": list(graph),
        "with_readings": list(part_of),
        "options": options.as_dict(),
        "warnings": warnings,
    }
    if len(grid.admittances) and not options.entry.had_mutual_impedances:
        shared["mutual_impedances"] = True
    folders = []
    for party, path in paths.items():
        own_models = models.get(party, {})
        peers = _peers_of(party, graph, sites, keys)
        own = {"name": party, "listen": sites[party].listen, "peers": peers, "injections": list(own_models)}
        if points is not None:
            own["points"] = _POINTS if party in maps else None
        config = _checked_config(_kept_from(earlier.configs.get(party)) | shared | own)
        folders.append(_PartyFolder(path, config, keys[party], part_of.get(party), own_models, maps.get(party)))

    with contextlib.ExitStack() as locks:
        for path in in_use:
            locks.enter_context(sole_use(path))
        for folder in folders:
            folder.write()
    if scans is not None:
        for party, share in shares_of(scans, division, parts).items():
            _write_to_inbox(paths[party], share, settings.get("encoding"))
    write_atomically(out / "docker-compose.yml", compose_text(sites))
    return sites


def _calls(party: str, peer: str, graph: Graph) -> bool:
    """Say whether a party calls its peer, and not the reverse: the later in the list of parties calls the earlier."""
    parties = list(graph)
    return parties.index(peer) < parties.index(party)


def _sites(graph: Graph, names: dict[str, str], addresses: Addresses, earlier: Mapping[str, Config]) -> dict[str, Site]:
    """Return each party's site. Unless a first port is given, it stays that of the earlier configs."""
    earlier_ports = [int(config.listen.split(":")[-1]) for config in earlier.values() if config.listen]
    first_port = addresses.port or min(earlier_ports, default=None)
    listeners = []
    for party, peers in graph.items():
        if any(_calls(peer, party, graph) for peer in peers):
            listeners.append(party)
    return replace(addresses, port=first_port).sites(names, listeners)


def _require_own_folders(paths: Mapping[str, Path], earlier: EarlierSplit, new_keys: Collection[str]) -> None:
    """No party may get the folder of another, which holds that one's key and results."""
    unknown = sorted(set(new_keys) - paths.keys())
    if unknown:
        raise InputError(f"--new-key takes one of the parties {listing(paths)}, not {listing(unknown)}")
    for party, path in paths.items():
        for other, earlier_path in earlier.paths.items():
            if earlier_path == path and other != party:
                raise InputError(f"{path} is the folder of {other}, and would become that of {party}; move it away")


def _peers_of(party: str, graph: Graph, sites: Mapping[str, Site], keys: Mapping[str, Key]) -> list[Peer]:
    peers = []
    for peer in graph[party]:
        endpoint = sites[peer].endpoint if _calls(party, peer, graph) else None
        peers.append(Peer(name=peer, public_key=keys[peer].public, endpoint=endpoint))
    return peers


def _kept_from(config: Config | None) -> dict[str, Any]:
    if config is None:
        return {}
    return {key: value for key, value in config if key.endswith(_LIMIT_SUFFIXES) or key in _KEYS_FOR_TAGS}


def _checked_config(settings: dict[str, Any]) -> Config:
    try:
        return Config(**settings)
    except ValidationError as error:
        key, cause = config_faults(error)[0]
        raise InputError(f"{key}: {cause}" if key else cause) from None


def _models_by_area(paths: Sequence[Path], grid: Grid, division: Division) -> dict[str, dict[str, Path]]:
    """Sort files of learned injections by the area that they are about, each under its name in that area's folder."""
    models: dict[str, dict[str, Path]] = {}
    for path, learned in zip(paths, read_injections(paths, grid), strict=True):
        owners = np.unique(meter_owners(grid, division, learned.inputs.followed_by(learned.outputs)))
        if len(owners) > 1:
            cause = "it spans several areas, and each must hold its own; use tieline learn --area"
            raise FileError(path, [("", cause)])
        own = models.setdefault(division.parties[owners[0]], {})
        own[f"injections-{len(own) + 1}.npz"] = path
    return models


def _maps_by_party(points: TagMap, division: Division, parts: list[Part]) -> dict[str, TagMap]:
    """Return each party's own tags. Of a status for both ends of a tie line, each of the two areas gets its end."""
    readings = points.readings
    owners = meter_owners(points.grid, division, readings)
    owners_of_far_ends = meter_owners(points.grid, division, replace(readings, side=readings.side | readings.both_ends))
    maps = {}
    for number, part in enumerate(parts):
        is_own = (owners == number) | (owners_of_far_ends == number)
        sides = np.where(owners == number, readings.side, 1)
        own_ends = replace(readings, side=sides, both_ends=readings.both_ends & (owners == owners_of_far_ends))
        if is_own.any():
            maps[part.name] = replace(points, readings=own_ends).take(is_own)
    return maps


def _write_to_inbox(folder: Path, share: Measurements, encoding: str | None) -> None:
    """The file is named after its content, so that an update with other readings does not overwrite one that waits."""
    mark = digest([column.tolist() for column in share.columns().values()])[:8]
    write_measurement_file(folder / INBOX / f"scans-{mark}.csv", share, encoding)


def shares_of(scans: Measurements, division: Division, parts: list[Part]) -> dict[str, Measurements]:
    """Return each party's own readings, by its name.

    A party that has none in a scan gets an empty reading, which tells it the time. Without one it would be absent.
    Each end of a tie line has its status from its own area. Of switching readings alone, a party may have no share.
    """
    scans = with_tie_ends_apart(scans, division)
    times = estimation_times(scans).tolist()
    owners = meter_owners(scans.grid, division, scans.readings)
    sets_time = sets_the_time(scans)
    shares = {}
    for number, part in enumerate(parts):
        is_own = owners == number
        own = own_readings(scans.take(is_own), part)
        if times:
            own_times = own.readings.time[sets_time[is_own]]
            for time in np.setdiff1d(times, own_times).tolist():
                own = own.followed_by(_empty_reading(part, time))
        elif not scans.has_only_switching and not sets_the_time(own).any():
            own = own.followed_by(_empty_reading(part, np.nan))
        if len(own):
            shares[part.name] = replace(own, time_labels=scans.time_labels)
    return shares


def own_readings(own: Measurements, part: Part) -> Measurements:
    """Turn readings of the whole grid that are all a part's own into readings of that part."""
    readings = replace(own.readings, element=local_elements(part, own.readings))
    return replace(own, grid=part.grid, readings=readings)


def _empty_reading(part: Part, time: float) -> Measurements:
    """Make a reading with no value at this time, of a meter that the part could have."""
    element = int(part.own.argmax())  # its first bus or, for a coordinator, which owns no bus, its first link
    if part.name == COORDINATOR:
        kind = "lcc_idc"
    elif part.grid.buses.phase[element] == DC:
        kind = "dc_vm"
    else:
        kind = "vm"
    meters = Meters.of(type=[CODES[kind]], element=[element])
    blank = Measurements.in_per_unit(part.grid, meters, np.full(1, np.nan), np.full(1, np.inf), ["no-reading"])
    return replace(blank, readings=replace(blank.readings, time=np.full(1, time)))
