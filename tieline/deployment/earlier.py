"""What `tieline split --update` takes over from the folders of an earlier split: keys, and each bus's area."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from tieline_agents.config import CONFIG, SECRET_KEY, Config, read_config, read_secret_key
from tieline_core.errors import InputError, listing
from tieline_core.formats.native.part_file import PART, read_part
from tieline_core.grid.areas import joined_to_neighbours, named_areas
from tieline_core.grid.division import Division
from tieline_core.grid.equipment import COORDINATOR
from tieline_core.grid.tables import DC, Grid
from tieline_protocol.admission import new_secret_key, public_key


class Key(NamedTuple):
    """A party's key."""

    public: str
    secret: str | None
    """None where only the party's own host holds it."""
    is_new: bool = False


@dataclass(frozen=True)
class EarlierSplit:
    """The parties' folders that a deployment's folder holds. A first split has none."""

    configs: Mapping[str, Config] = field(default_factory=dict)
    paths: Mapping[str, Path] = field(default_factory=dict)
    area_of_bus: Mapping[str, str] = field(default_factory=dict)
    """By the name of a bus, as `_station_names` gives it."""

    @classmethod
    def in_folder(cls, out: Path) -> Self:
        """Read every party's folder in `out`."""
        configs: dict[str, Config] = {}
        paths: dict[str, Path] = {}
        area_of_bus: dict[str, str] = {}
        for folder in sorted(path.parent for path in out.glob(f"*/{CONFIG}")):
            config = read_config(folder)
            if config.name in configs:
                raise InputError(f"{paths[config.name]} and {folder} are both for {config.name}; move one away")
            configs[config.name] = config
            paths[config.name] = folder
            if (folder / PART).exists():
                area_of_bus |= _areas_in(folder)
        return cls(configs, paths, area_of_bus)

    def key_of(self, party: str, is_replaced: bool = False) -> Key:
        """Return a party's key: that in its folder, or else the one that its peers know it by, or else a new one."""
        folder = self.paths.get(party)
        if not is_replaced and folder is not None and (folder / SECRET_KEY).exists():
            secret = read_secret_key(folder)
            return Key(public_key(secret), secret)
        known = {peer.public_key for config in self.configs.values() for peer in config.peers if peer.name == party}
        if is_replaced or not known:
            secret = new_secret_key()
            return Key(public_key(secret), secret, is_new=True)
        if len(known) > 1:
            raise InputError(f"the configs differ about the public key of {party}; mend them, or add --new-key {party}")
        return Key(known.pop(), None)

    def continued(self, grid: Grid, count: int) -> Division | None:
        """Return the earlier areas on this grid, if they are `count` automatic ones. A new bus joins a neighbour's.

        Partitioning again would move buses all over the grid for the sake of one new line.
        """
        names = {f"area-{number + 1}" for number in range(count)}
        areas = np.array([self.area_of_bus.get(name, "") for name in _station_names(grid)])
        if set(areas.tolist()) - {""} != names or set(self.configs) - {COORDINATOR} != names:
            return None
        return named_areas(grid, joined_to_neighbours(grid, areas))

    def changes(self, grid: Grid, division: Division, parties: Collection[str]) -> list[str]:
        """Say which buses are in another area than they were, and which folders are no longer needed."""
        moved = defaultdict(list)
        for name, number in dict(zip(_station_names(grid), division.of_bus.tolist(), strict=True)).items():
            before = self.area_of_bus.get(name)
            if self.area_of_bus and before != division.names[number]:
                moved[before, division.names[number]].append(name)
        changes = []
        for (before, now), buses in moved.items():
            how = f"moved from {before} to {now}" if before else f"joined {now}"
            changes.append(f"{how}: bus {listing(buses, most=len(buses))}")
        for party, path in self.paths.items():
            if party not in parties:
                changes.append(f"{party} is no longer a party, and {path} is left as it was")
        return changes


def _station_names(grid: Grid) -> list[str]:
    """Name each bus so that its phases, which stay in one area, have one name."""
    named = zip(grid.buses.id.tolist(), grid.buses.phase.tolist(), strict=True)
    return [f"DC {bus}" if phase == DC else str(bus) for bus, phase in named]


def _areas_in(folder: Path) -> dict[str, str]:
    """Return the area of each bus of a party's part. One that is at fault is about to be written anew anyway."""
    try:
        part = read_part(folder)
    except InputError:
        return {}
    return dict(zip(_station_names(part.grid), part.grid.buses.area.tolist(), strict=True))
