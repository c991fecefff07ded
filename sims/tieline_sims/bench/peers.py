"""Other estimators, given our grid and readings. They serve as rivals here and as oracles in tests."""

from __future__ import annotations

import logging
import warnings
from typing import Any

import numpy as np

from tieline_core.arrays import Complexes, Floats
from tieline_core.errors import import_extra
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.readings import Measurements

_KV = 100.0
"""Every bus gets this base voltage: in per unit it makes no difference."""


class PowerGridModel:
    """Newton-Raphson, with node output only. Takes V, and P with Q, in the default units."""

    def __init__(self, grid: Grid, scan: Measurements, tolerance: float = 1e-6) -> None:
        pgm = self._pgm = import_extra("power_grid_model", "bench", "this benchmark")
        self._tolerance, self._grid, self._next_id = tolerance, grid, 0
        buses, branches, readings = grid.buses, grid.branches, scan.readings
        ohms, everywhere = _KV**2 / grid.base_mva, np.arange(len(buses))
        shunt = (branches.from_shunt + branches.to_shunt) / ohms
        self._voltmeters = np.flatnonzero(readings.type == CODES["vm"])
        self._active = np.flatnonzero(np.isin(readings.type, (CODES["p_inj"], CODES["p_flow"])))
        self._reactive = np.flatnonzero(np.isin(readings.type, (CODES["q_inj"], CODES["q_flow"])))
        on_branch, shunted = readings.type[self._active] == CODES["p_flow"], np.flatnonzero(buses.shunt)
        self._input = {
            "node": self._table("node", len(buses), u_rated=_KV * 1e3),
            "generic_branch": self._table(
                "generic_branch", len(branches), from_node=branches.from_bus, to_node=branches.to_bus,
                from_status=branches.in_service, to_status=branches.in_service, r1=branches.impedance.real * ohms,
                x1=branches.impedance.imag * ohms, g1=shunt.real, b1=shunt.imag, k=branches.ratio,
                theta=np.radians(branches.shift_degree), sn=1e8,
            ),
            "shunt": self._table(
                "shunt", len(shunted), node=shunted, status=1, g1=buses.shunt.real[shunted] / ohms,
                b1=buses.shunt.imag[shunted] / ohms, g0=0, b0=0,
            ),
            "source": self._table("source", 1, node=buses.reference.argmax(), status=1, u_ref=1.0),
            "sym_gen": self._table("sym_gen", len(buses), node=everywhere, status=1, type=0),
            "sym_voltage_sensor": self._table(
                "sym_voltage_sensor", len(self._voltmeters), measured_object=readings.element[self._voltmeters],
                u_sigma=scan.sigmas[self._voltmeters] * _KV * 1e3,
            ),
            "sym_power_sensor": self._table(
                "sym_power_sensor", len(self._active),
                measured_object=readings.element[self._active] + on_branch * len(buses),
                measured_terminal_type=np.where(on_branch, readings.side[self._active], 9),
                p_sigma=scan.sigmas[self._active] * 1e6, q_sigma=scan.sigmas[self._reactive] * 1e6,
            ),
        }  # fmt: skip
        self._update = {}
        for name in ("sym_voltage_sensor", "sym_power_sensor"):
            self._update[name] = pgm.initialize_array("update", name, len(self._input[name]))
            self._update[name]["id"] = self._input[name]["id"]
        self._fill(self._input, scan.values)

    def _table(self, name: str, size: int, **columns: Any) -> Any:
        table = self._pgm.initialize_array("input", name, size)
        table["id"], self._next_id = self._next_id + np.arange(size), self._next_id + size
        for column, values in columns.items():
            table[column] = values
        return table

    def _fill(self, tables: dict[str, Any], values: Floats) -> None:
        tables["sym_voltage_sensor"]["u_measured"] = values[self._voltmeters] * _KV * 1e3
        tables["sym_power_sensor"]["p_measured"] = values[self._active] * 1e6
        tables["sym_power_sensor"]["q_measured"] = values[self._reactive] * 1e6

    def first(self) -> tuple[Floats, Floats]:
        self._model = self._pgm.PowerGridModel(self._input)
        return self._solve()

    def next(self, values: Floats) -> tuple[Floats, Floats]:
        self._fill(self._update, values)
        self._model.update(update_data=self._update)
        return self._solve()

    def _solve(self) -> tuple[Floats, Floats]:
        nodes = self._model.calculate_state_estimation(
            calculation_method="newton_raphson",
            error_tolerance=self._tolerance,
            max_iterations=100,
            output_component_types=["node"],
        )["node"]
        return nodes["u_pu"], np.degrees(nodes["u_angle"])

    def close(self) -> None:
        self._input.clear()


class Pandapower:
    """Its WLS. Branches with a ratio become transformers, so they must have no charging."""

    def __init__(self, grid: Grid, scan: Measurements, tolerance: float = 1e-6) -> None:
        pandapower = import_extra("pandapower", "bench", "this benchmark")
        logging.getLogger("pandapower").setLevel(logging.CRITICAL)
        self._estimate, self._tolerance = import_extra("pandapower.estimation", "bench", "").estimate, tolerance
        buses, branches, readings, base = grid.buses, grid.branches, scan.readings, grid.base_mva
        net = self._net = pandapower.create_empty_network(sn_mva=base, f_hz=50)
        pandapower.create_buses(net, len(buses), _KV)
        pandapower.create_ext_grid(net, int(buses.reference.argmax()))
        shunted = np.flatnonzero(buses.shunt)
        pandapower.create_shunts(net, shunted, -buses.shunt.imag[shunted] * base, buses.shunt.real[shunted] * base)
        turns, ohms = (branches.ratio != 1) | (branches.shift_degree != 0), _KV**2 / base
        lines, units = branches.take(~turns), branches.take(turns)
        pandapower.create_lines_from_parameters(
            net, lines.from_bus, lines.to_bus, 1.0, lines.impedance.real * ohms, lines.impedance.imag * ohms,
            2 * lines.from_shunt.imag / ohms / (100 * np.pi) * 1e9, 1.0, index=np.flatnonzero(~turns),
            in_service=lines.in_service,
        )  # fmt: skip
        pandapower.create_transformers_from_parameters(
            net, units.from_bus, units.to_bus, base, _KV * units.ratio, _KV, units.impedance.real * 100,
            np.abs(units.impedance) * np.sign(units.impedance.imag) * 100, 0.0, 0.0, shift_degree=units.shift_degree,
            index=np.flatnonzero(turns), in_service=units.in_service,
        )  # fmt: skip
        on_branch = np.isin(readings.type, (CODES["p_flow"], CODES["q_flow"]))
        on_unit = on_branch & turns[readings.element * on_branch]
        kinds = np.array([name[0] for name in CODES])[readings.type]
        self._signs = np.where(on_branch | (kinds == "v"), 1, -1)  # its bus powers count load as positive
        sides = np.where(on_unit, np.array(["hv", "lv"])[readings.side], np.array(["from", "to"])[readings.side])
        net.measurement = type(net.measurement)({
            "name": None, "measurement_type": kinds, "element": readings.element, "std_dev": scan.sigmas,
            "element_type": np.select([on_unit, on_branch], ["trafo", "line"], "bus"),
            "value": scan.values * self._signs, "side": np.where(on_branch, sides, np.array(None)),
        })  # fmt: skip

    def first(self) -> tuple[Floats, Floats]:
        with warnings.catch_warnings(action="ignore"):
            answer = self._estimate(self._net, tolerance=self._tolerance, maximum_iterations=50, zero_injection=None)
        if not (answer["success"] if isinstance(answer, dict) else answer):
            raise RuntimeError("it did not converge")
        return self._net.res_bus_est.vm_pu.to_numpy(), self._net.res_bus_est.va_degree.to_numpy()

    def next(self, values: Floats) -> tuple[Floats, Floats]:
        self._net.measurement["value"] = values * self._signs
        return self.first()

    def close(self) -> None:
        self._net.clear()


def phasors(grid: Grid, voltages: tuple[Floats, Floats]) -> Complexes:
    """With the reference bus turned to 0, since tools differ in that."""
    vm, va = voltages
    return vm * np.exp(1j * np.radians(va - va[grid.buses.reference.argmax()]))
