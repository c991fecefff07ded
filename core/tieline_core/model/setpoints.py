"""The rows of a power flow: what generators and converters hold, what buses inject, and the laws of the network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats, Ints
from tieline_core.errors import InputError, listing
from tieline_core.grid import topology
from tieline_core.grid.tables import Converters, Grid
from tieline_core.model import terminals
from tieline_core.model.converters import CONVERTER, LINK, Family, working
from tieline_core.model.equations import RowList
from tieline_core.model.network import Network


class Setpoints:
    """As many rows as the network has unknowns: first the orders, then the scheduled injections, then the laws.

    An *order* is a value that a generator, a converter or a link holds. `forming` marks the VSCs that are the slack
    of their AC island: whatever their controls, they hold its voltage and give the power that it needs.
    """

    def __init__(self, grid: Grid, network: Network, forming: Bools) -> None:
        self._grid = grid
        self._network = network
        self._orders: list[Floats] = []
        self.rows = RowList(network)
        alive = network.part.nodes.alive
        is_dc = network.is_dc[: network.node_count]

        switches = grid.branches.take(network.switches)
        self._busbar = topology.components(len(grid.buses), switches.from_bus, switches.to_bus)
        holds_angle, held_vm = _slacks_and_held_voltages(grid, network, self._busbar)
        island = network.part.nodes.island
        is_formed = np.isin(island, island[grid.converters.bus[forming]])
        slack = holds_angle & ~is_formed
        held_vm[is_formed] = np.nan
        self.held_vm = held_vm
        """By bus: the voltage magnitude that a generator or a converter holds there, or NaN."""
        held_by_generator = ~np.isnan(held_vm)
        # A generator that holds a DC bus's voltage balances that DC grid.
        balancing = is_dc & held_by_generator
        self._order_converters(balancing, forming)
        self._order_links()
        self._order_voltages(terminals.ANGLE, holds_angle & ~is_dc, np.radians(grid.buses.va_degree))
        self._order_voltages(terminals.MAGNITUDE, ~np.isnan(self.held_vm), self.held_vm)

        self._active_buses = np.flatnonzero(alive & ~slack & ~balancing)
        self._reactive_buses = np.flatnonzero(alive & ~held_by_generator & ~is_dc)
        self._active_rows = self.rows.add(terminals.P, network.injection(self._active_buses))
        self._reactive_rows = self.rows.add(terminals.Q, network.injection(self._reactive_buses))
        self.rows.add_laws()

    @property
    def orders(self) -> Floats:
        """The orders as the grid gives them, in a new array."""
        return np.concatenate(self._orders)

    def targets(self, scheduled: Complexes, orders: Floats) -> Floats:
        """The value that each row must take, for these injections in per unit and these orders."""
        targets = np.zeros(self.rows.count)
        targets[: len(orders)] = orders
        targets[self._active_rows] = scheduled.real[self._active_buses]
        targets[self._reactive_rows] = scheduled.imag[self._reactive_buses]
        return targets

    def _order_voltages(self, quantity: int, chosen: Bools, values: Floats) -> None:
        self.rows.add(quantity, np.flatnonzero(chosen))
        self._orders.append(values[chosen])

    def _order_devices(self, family: Family, name: str, devices: Ints, chosen: Bools, values: Floats) -> None:
        self.rows.add_device(family, name, devices[chosen])
        self._orders.append(values[chosen])

    def _order_converters(self, balancing: Bools, forming: Bools) -> None:
        """Add the VSCs' orders of power, and enter the voltages that they hold in `held_vm`."""
        base_mva = self._grid.base_mva
        on = working(self._network, CONVERTER)
        converters = self._grid.converters.take(on)
        converters = replace(
            converters,
            dc_control=np.where(forming[on], "none", converters.dc_control),
            ac_control=np.where(forming[on], "voltage", converters.ac_control),
        )
        droop = converters.vm_dc_pu - converters.droop_pu_per_mw * converters.p_dc_mw
        holds_ac = self._ac_holders(converters)
        holds_dc = converters.dc_control == "voltage"
        self._order_devices(CONVERTER, "p", on, converters.dc_control == "power", converters.p_mw / base_mva)
        self._order_devices(CONVERTER, "droop", on, converters.dc_control == "droop", droop)
        self._order_devices(CONVERTER, "q", on, ~holds_ac, converters.q_mvar / base_mva)
        self.held_vm[converters.bus[holds_ac]] = converters.vm_pu[holds_ac]
        self.held_vm[converters.dc_bus[holds_dc]] = converters.vm_dc_pu[holds_dc]
        self._check_dc_control(converters, balancing)
        self._check_single_holders(converters.take(holds_dc), balancing)

    def _ac_holders(self, converters: Converters) -> Bools:
        """Mark the VSCs that hold their AC voltage. At a busbar where something else does, one draws `q_mvar`."""
        busbar = self._busbar[converters.bus]
        is_free = ~np.isin(busbar, self._busbar[~np.isnan(self.held_vm)])
        willing = np.flatnonzero((converters.ac_control == "voltage") & is_free)
        # One that forms its island has no order of power, and comes first.
        willing = willing[np.argsort(converters.dc_control[willing] != "none", kind="stable")]
        _, first_at_busbar = np.unique(busbar[willing], return_index=True)
        return np.isin(np.arange(len(converters)), willing[first_at_busbar])

    def _check_single_holders(self, holders: Converters, balancing: Bools) -> None:
        """Refuse a DC busbar whose voltage is held twice, since nothing then says how the two share the power."""
        busbar = self._busbar[holders.dc_bus]
        generator_busbars = self._busbar[balancing]
        counts = np.bincount(np.append(busbar, generator_busbars), minlength=len(balancing))
        if (counts > 1).any():
            shared = int((counts > 1).argmax())
            rivals = [f"converter {name}" for name in holders.id[busbar == shared]]
            rivals += ["a generator"] * int(shared in generator_busbars)
            buses = listing(self._grid.bus_names(np.unique(holders.dc_bus[busbar == shared])))
            raise InputError(
                f"{self._grid.name}: {' and '.join(rivals)} each hold the voltage of bus {buses}, so nothing says how "
                "they share its power. Let only one hold it, and give the others an order of power or a droop"
            )

    def _check_dc_control(self, converters: Converters, balancing: Bools) -> None:
        """Refuse a live DC grid whose voltage neither a converter nor a generator controls."""
        nodes = self._network.part.nodes
        controlling = np.isin(converters.dc_control, ("voltage", "droop"))
        controlled = np.append(converters.dc_bus[controlling], np.flatnonzero(balancing))
        is_dc = self._network.is_dc[: len(nodes)]
        loose = np.flatnonzero(is_dc & nodes.alive & ~np.isin(nodes.island, nodes.island[controlled]))
        if len(loose):
            names = listing(self._grid.bus_names(loose))
            raise InputError(
                f"{self._grid.name}: nothing controls the voltage of bus {names}. "
                "Set the dc_control of one converter in that DC grid to voltage or droop"
            )

    def _order_links(self) -> None:
        on = working(self._network, LINK)
        links = self._grid.links.take(on)
        every = np.ones(len(on), dtype=bool)
        by_current = links.rectifier_control == "current"
        by_angle = links.inverter_control == "angle"
        self._order_devices(LINK, "current", on, by_current, links.rectifier_order_pu)
        self._order_devices(LINK, "rectifier_p", on, ~by_current, links.rectifier_order_pu)
        self._order_devices(LINK, "inverter_cosine", on, by_angle, np.cos(np.radians(links.inverter_order)))
        self._order_devices(LINK, "inverter_vdc", on, ~by_angle, links.inverter_order)
        self._order_devices(LINK, "rectifier_tap", on, every, links.rectifier_tap)
        self._order_devices(LINK, "inverter_tap", on, every, links.inverter_tap)


def _slacks_and_held_voltages(grid: Grid, network: Network, busbar: Ints) -> tuple[Bools, Floats]:
    """By bus: whether its generation is left open, and the voltage magnitude that its generators hold, or NaN."""
    nodes = network.part.nodes
    slack = nodes.reference | (grid.buses.reference & nodes.alive)
    holding = grid.generators.take(grid.generators.holds_voltage)
    held_vm = np.where(slack, grid.buses.vm_pu, np.nan)
    held_vm[holding.bus] = holding.vm_pu
    held_vm[~nodes.alive] = np.nan

    # Busbars joined by switches have one voltage, so only one of them holds it: a slack if there is one.
    holders = np.flatnonzero(~np.isnan(held_vm))
    holders = holders[np.argsort(~slack[holders], kind="stable")]
    _, first_at_busbar = np.unique(busbar[holders], return_index=True)
    surplus = np.setdiff1d(holders, holders[first_at_busbar])
    held_vm[surplus] = np.nan
    slack[surplus] = False
    return slack, held_vm
