"""What a plan means for one party: its place in the tree, who takes part, and which steps all of them can follow."""

from __future__ import annotations

import secrets
from dataclasses import replace

import numpy as np

from tieline_agents.config import Config
from tieline_core.couplings.boundary_equivalents import Position
from tieline_core.grid.absence import Roster, among
from tieline_core.grid.part import Part
from tieline_core.methods.options import Options
from tieline_core.running.party import Party
from tieline_protocol.capabilities import Capability, shared_capabilities
from tieline_protocol.heartbeat import Plan, Seat

_PLAN_ID_BITS = 31
"""A plan's id is random, so that no restart repeats one. With so many bits it takes five bytes of each message."""


def new_plan_id() -> int:
    """Return an id for a plan that is to be issued."""
    return secrets.randbits(_PLAN_ID_BITS) + 1


def roster_of(plan: Plan, config: Config) -> Roster:
    """Return the roster of a plan. A coordinator without a part is not on it, since it answers whatever it is asked."""
    present = [name for name in config.with_readings if name in plan.seats]
    capabilities = shared_capabilities(plan.seats[name].ticket for name in present)
    return Roster(tuple(config.with_readings), frozenset(present), capabilities)


def members_without(capability: Capability, plan: Plan, config: Config) -> list[str]:
    """Return the members on a plan's roster whose release lacks a capability."""
    tickets = {name: plan.seats[name].ticket for name in config.with_readings if name in plan.seats}
    return [name for name, ticket in tickets.items() if capability not in shared_capabilities([ticket])]


def party_in(plan: Plan, config: Config, options: Options, part: Part | None) -> Party:
    """Make a new party for our seat in a plan. If a seat is empty, its method is adapted to that.

    So is its part, unless the team will process the topology, which sees to that.
    """
    children = tuple(member for member, seat in plan.seats.items() if seat.parent == config.name)
    position = Position(plan.seats[config.name].parent or None, children)
    roster = roster_of(plan, config)
    if len(plan.seats) < len(config.parties):
        options = options.when_a_party_is_absent()
        if part is not None and Capability.TOPOLOGY not in roster.capabilities:
            part = among(part, {member: seat.group for member, seat in plan.seats.items()})
    if Capability.DIAGNOSIS not in roster.capabilities:
        options = options.changed(model_errors="ignore")
    elif part is not None and options.uses_every_tie:
        part = _with_unlinked_ties_left_open(part, config)
    return Party(config.name, part, position, options, roster)


def _with_unlinked_ties_left_open(part: Part, config: Config) -> Part:
    """Return the part such that no diagnosis tries to close a tie to an area that we have no link to."""
    grid = part.equipment.grid
    is_unlinked = ~part.own & ~np.isin(grid.buses.area, [peer.name for peer in config.peers])
    closable = grid.branches.closable & ~is_unlinked[grid.branches.from_bus] & ~is_unlinked[grid.branches.to_bus]
    return part.with_equipment(grid=replace(grid, branches=replace(grid.branches, closable=closable)))


def plan_for_us_alone(plan: Plan, config: Config) -> Plan:
    """Return a plan for the same scan that has our seat and no other. It uses up the same ticket."""
    seat = Seat(ticket=plan.seats[config.name].ticket, parent="", group=0)
    absent = [name for name in config.with_readings if name != config.name]
    return Plan(id=new_plan_id(), time=plan.time, seats={config.name: seat}, absent=absent, fresh=True)
