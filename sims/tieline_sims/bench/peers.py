"""Other estimators, given our grid and readings. They serve as rivals here and as oracles in tests.

Each has the methods of `timing.Runner`. Each takes V, and P with Q, in the default units.
"""

from __future__ import annotations

import logging
import warnings
from typing import Any

import numpy as np

from tieline_core.arrays import Bools, Complexes, Floats
from tieline_core.errors import import_extra
from tieline_core.grid.tables import Grid
from tieline_core.measurements.meters import CODES
from tieline_core.measurements.readings import Measurements

Voltages = tuple[Floats, Floats]
"""Each bus's magnitude in per unit, and its angle in degrees."""

_KV = 100.0
"""Every bus gets this base voltage: in per unit it makes no difference."""

_HERTZ = 50
"""pandapower takes a line's charging as a capacitance, which needs some frequency."""

_BAD_DATA_THRESHOLD = 4.5
"""About that of our own test on case118. With pandapower's default of 3, chance alone removes readings."""

_ALL_CORES = 0
"""power-grid-model's value of `threading` for that."""

_NODE_TERMINAL = 9
"""power-grid-model's code for a power sensor at a node. Its codes for a branch's ends are our sides."""


class PowerGridModel:
    """The Newton-Raphson estimator of power-grid-model, with output for the nodes only."""

    def __init__(self, grid: Grid, scan: Measurements, tolerance: float = 1e-6) -> None:
        self._library = import_extra("power_grid_model", "bench", "this benchmark")
        self._tolerance = tolerance
        self._next_id = 0
        types = scan.readings.type
        self._voltage_rows = np.flatnonzero(types == CODES["vm"])
        self._active_rows = np.flatnonzero(np.isin(types, (CODES["p_inj"], CODES["p_flow"])))
        self._reactive_rows = np.flatnonzero(np.isin(types, (CODES["q_inj"], CODES["q_flow"])))

        self._input: dict[str, Any] = {}
        self._add_grid(grid)
        self._add_sensors(scan, len(grid.buses))
        self._put_values(self._input, scan.values)
        self._update = {}
        for name in ("sym_voltage_sensor", "sym_power_sensor"):
            self._update[name] = self._library.initialize_array("update", name, len(self._input[name]))
            self._update[name]["id"] = self._input[name]["id"]
        self._status_rows = np.flatnonzero(types == CODES["status"])
        self._switched = self._library.initialize_array("update", "generic_branch", len(self._status_rows))
        self._switched["id"] = self._input["generic_branch"]["id"][scan.readings.element[self._status_rows]]

    def first(self) -> Voltages:
        """Build the model anew, and estimate the scan that it was given."""
        self._model = self._library.PowerGridModel(self._input)
        return self._solve()

    def next(self, values: Floats) -> Voltages:
        """Update the model with new values of the same readings, and estimate them. A status is for both ends."""
        self._put_values(self._update, values)
        if len(self._status_rows):
            self._switched["from_status"] = self._switched["to_status"] = values[self._status_rows]
            self._update["generic_branch"] = self._switched
        self._model.update(update_data=self._update)
        return self._solve()

    def batch(self, series: list[Floats]) -> list[Voltages]:
        """Estimate many sets of values of the same readings in one call, on all cores."""
        update = {name: np.tile(table, (len(series), 1)) for name, table in self._update.items()}
        for number, values in enumerate(series):
            self._put_values({name: table[number] for name, table in update.items()}, values)
        return list(zip(*self._solve(update_data=update, threading=_ALL_CORES), strict=True))

    def close(self) -> None:
        """Free the input tables."""
        self._input.clear()

    def _add_grid(self, grid: Grid) -> None:
        """Add the nodes first and the branches next, so that the sensors can work out their ids."""
        buses = grid.buses
        branches = grid.branches
        base_ohms = _KV**2 / grid.base_mva
        charging = (branches.from_shunt + branches.to_shunt) / base_ohms
        shunted = np.flatnonzero(buses.shunt)
        self._add_table("node", len(buses), u_rated=_KV * 1e3)
        self._add_table(
            "generic_branch",
            len(branches),
            from_node=branches.from_bus,
            to_node=branches.to_bus,
            from_status=branches.in_service,
            to_status=branches.in_service,
            r1=branches.impedance.real * base_ohms,
            x1=branches.impedance.imag * base_ohms,
            g1=charging.real,
            b1=charging.imag,
            k=branches.ratio,
            theta=np.radians(branches.shift_degree),
            sn=1e8,
        )
        self._add_table(
            "shunt",
            len(shunted),
            node=shunted,
            status=1,
            g1=buses.shunt.real[shunted] / base_ohms,
            b1=buses.shunt.imag[shunted] / base_ohms,
            g0=0,
            b0=0,
        )
        self._add_table("source", 1, node=buses.reference.argmax(), status=1, u_ref=1.0)
        # A node with nothing connected would be taken to inject nothing, so each gets a generator.
        self._add_table("sym_gen", len(buses), node=np.arange(len(buses)), status=1, type=0)

    def _add_sensors(self, scan: Measurements, bus_count: int) -> None:
        readings = scan.readings
        self._add_table(
            "sym_voltage_sensor",
            len(self._voltage_rows),
            measured_object=readings.element[self._voltage_rows],
            u_sigma=scan.sigmas[self._voltage_rows] * _KV * 1e3,
        )
        on_branch = readings.type[self._active_rows] == CODES["p_flow"]
        elements = readings.element[self._active_rows]
        self._add_table(
            "sym_power_sensor",
            len(self._active_rows),
            measured_object=np.where(on_branch, bus_count + elements, elements),
            measured_terminal_type=np.where(on_branch, readings.side[self._active_rows], _NODE_TERMINAL),
            p_sigma=scan.sigmas[self._active_rows] * 1e6,
            q_sigma=scan.sigmas[self._reactive_rows] * 1e6,
        )

    def _add_table(self, name: str, size: int, **columns: object) -> None:
        """Add an input table. Its ids follow those of the last one, since all the tables share one range of ids."""
        table = self._library.initialize_array("input", name, size)
        table["id"] = self._next_id + np.arange(size)
        self._next_id += size
        for column, values in columns.items():
            table[column] = values
        self._input[name] = table

    def _put_values(self, tables: dict[str, Any], values: Floats) -> None:
        """Write the readings' values into the sensors' tables, in volts, watts and vars."""
        tables["sym_voltage_sensor"]["u_measured"] = values[self._voltage_rows] * _KV * 1e3
        tables["sym_power_sensor"]["p_measured"] = values[self._active_rows] * 1e6
        tables["sym_power_sensor"]["q_measured"] = values[self._reactive_rows] * 1e6

    def _solve(self, **of_batch: object) -> Voltages:
        output = self._model.calculate_state_estimation(
            calculation_method="newton_raphson",
            error_tolerance=self._tolerance,
            max_iterations=100,
            output_component_types=["node"],
            **of_batch,
        )
        return output["node"]["u_pu"], np.degrees(output["node"]["u_angle"])


class Pandapower:
    """The WLS estimator of pandapower. Branches with a ratio become transformers, so they must have no charging."""

    def __init__(self, grid: Grid, scan: Measurements, tolerance: float = 1e-6) -> None:
        pandapower = import_extra("pandapower", "bench", "this benchmark")
        logging.getLogger("pandapower").setLevel(logging.CRITICAL)
        self._estimate = import_extra("pandapower.estimation", "bench", "this benchmark").estimate
        self._tolerance = tolerance
        is_transformer = (grid.branches.ratio != 1) | (grid.branches.shift_degree != 0)
        self._net = _pandapower_net(pandapower, grid, is_transformer)
        # pandapower's bus powers count load as positive.
        is_injection = np.isin(scan.readings.type, (CODES["p_inj"], CODES["q_inj"]))
        self._signs = np.where(is_injection, -1, 1)
        data_frame = type(self._net.measurement)
        self._net.measurement = data_frame(_measurement_columns(scan, scan.values * self._signs, is_transformer))

    def first(self) -> Voltages:
        """Estimate the readings that the net holds. pandapower keeps nothing from one estimate to the next."""
        with warnings.catch_warnings(action="ignore"):
            answer = self._estimate(self._net, tolerance=self._tolerance, maximum_iterations=50, zero_injection=None)
        converged = answer["success"] if isinstance(answer, dict) else answer
        if not converged:
            raise RuntimeError("it did not converge")
        buses = self._net.res_bus_est
        return buses.vm_pu.to_numpy(), buses.va_degree.to_numpy()

    def next(self, values: Floats) -> Voltages:
        """Estimate new values of the same readings."""
        self._net.measurement["value"] = values * self._signs
        return self.first()

    def without_bad_data(self) -> Voltages | None:
        """Estimate with pandapower's removal of the largest normalised residual, or return None if that fails."""
        remove_bad_data = import_extra("pandapower.estimation", "bench", "this benchmark").remove_bad_data
        try:
            with warnings.catch_warnings(action="ignore"):
                succeeded = remove_bad_data(self._net, rn_max_threshold=_BAD_DATA_THRESHOLD, maximum_iterations=50)
            return self.first() if succeeded else None
        except Exception:  # A peer may raise anything.
            return None

    def close(self) -> None:
        """Free the net's tables."""
        self._net.clear()


def _pandapower_net(pandapower: Any, grid: Grid, is_transformer: Bools) -> Any:
    """Build the grid as a net, in which each line and transformer has its row in our table as its index."""
    buses = grid.buses
    base_ohms = _KV**2 / grid.base_mva
    net = pandapower.create_empty_network(sn_mva=grid.base_mva, f_hz=_HERTZ)
    pandapower.create_buses(net, len(buses), _KV)
    pandapower.create_ext_grid(net, int(buses.reference.argmax()))
    shunted = np.flatnonzero(buses.shunt)
    shunts = buses.shunt[shunted]
    pandapower.create_shunts(net, shunted, q_mvar=-shunts.imag * grid.base_mva, p_mw=shunts.real * grid.base_mva)

    lines = grid.branches.take(~is_transformer)
    charging_siemens = 2 * lines.from_shunt.imag / base_ohms
    pandapower.create_lines_from_parameters(
        net,
        lines.from_bus,
        lines.to_bus,
        length_km=1.0,
        r_ohm_per_km=lines.impedance.real * base_ohms,
        x_ohm_per_km=lines.impedance.imag * base_ohms,
        c_nf_per_km=charging_siemens / (2 * _HERTZ * np.pi) * 1e9,
        max_i_ka=1.0,
        index=np.flatnonzero(~is_transformer),
        in_service=lines.in_service,
    )
    transformers = grid.branches.take(is_transformer)
    impedances = transformers.impedance
    pandapower.create_transformers_from_parameters(
        net,
        transformers.from_bus,
        transformers.to_bus,
        sn_mva=grid.base_mva,
        vn_hv_kv=_KV * transformers.ratio,
        vn_lv_kv=_KV,
        vkr_percent=impedances.real * 100,
        vk_percent=np.abs(impedances) * np.sign(impedances.imag) * 100,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=transformers.shift_degree,
        index=np.flatnonzero(is_transformer),
        in_service=transformers.in_service,
    )
    return net


def _measurement_columns(scan: Measurements, values: Floats, is_transformer: Bools) -> dict[str, object]:
    """Return the columns of pandapower's table of measurements."""
    readings = scan.readings
    on_branch = np.isin(readings.type, (CODES["p_flow"], CODES["q_flow"]))
    on_transformer = np.zeros(len(scan), dtype=bool)
    on_transformer[on_branch] = is_transformer[readings.element[on_branch]]
    # pandapower's types, v, p and q, are the first letters of ours.
    first_letters = np.array([name[0] for name in CODES])
    transformer_sides = np.array(["hv", "lv"])[readings.side]
    line_sides = np.array(["from", "to"])[readings.side]
    sides = np.where(on_transformer, transformer_sides, line_sides)
    return {
        "name": None,
        "measurement_type": first_letters[readings.type],
        "element": readings.element,
        "std_dev": scan.sigmas,
        "element_type": np.select([on_transformer, on_branch], ["trafo", "line"], "bus"),
        "value": values,
        "side": np.where(on_branch, sides, np.array(None)),
    }


def phasors(grid: Grid, voltages: Voltages) -> Complexes:
    """Return the voltages as phasors with the reference bus turned to 0, since tools differ in its angle."""
    magnitudes, degrees = voltages
    reference = grid.buses.reference.argmax()
    return magnitudes * np.exp(1j * np.radians(degrees - degrees[reference]))
