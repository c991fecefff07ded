"""Who talks to whom under each coupling."""

from __future__ import annotations

from dataclasses import dataclass

from tieline_core.exchange.elimination import Position
from tieline_core.grid.part import COORDINATOR, Part


@dataclass(frozen=True)
class Wiring:
    positions: dict[str, Position]
    links: tuple[tuple[str, str], ...]
    """Each as (caller, listener)."""

    def calls(self, name: str) -> list[str]:
        return [listener for caller, listener in self.links if caller == name]

    def callers(self, name: str) -> list[str]:
        return [caller for caller, listener in self.links if listener == name]


def wire(parts: list[Part], coupling: str) -> Wiring:
    areas = tuple(part.name for part in parts if part.name != COORDINATOR)
    if len(parts) == 1:
        return Wiring({areas[0]: Position()}, ())
    positions = {area: Position(COORDINATOR) for area in areas} | {COORDINATOR: Position(None, areas)}
    return Wiring(positions, tuple((area, COORDINATOR) for area in areas))
