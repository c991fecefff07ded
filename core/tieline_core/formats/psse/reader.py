"""PSS/E RAW files of versions 33 to 35."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tieline_core.errors import FileError
from tieline_core.formats.psse.records import Line, RawFile, RecordError
from tieline_core.formats.psse.transformers import Transformers
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import Branches, Buses, Generators, Grid, Loads
from tieline_core.grid.topology import components

_FIRST_STAR = 1_000_001
"""Above PSS/E's bus numbers."""
_BRIDGE_GAIN = 3 * math.sqrt(2) / math.pi
Row = dict[str, Any]


def read_psse(text: str, path: Path) -> Grid:
    reader = _Reader(RawFile(text, path))
    reader.read({"bus": reader.bus, "impedance correction": reader.transformers.add_table})
    reader.read({
        "load": reader.load, "fixed shunt": reader.fixed_shunt, "generator": reader.generator, "branch": reader.branch,
        "switching device": reader.branch, "transformer": reader.transformer, "two-terminal DC line": reader.lcc_line,
        "VSC DC line": reader.vsc_line, "multi-terminal DC line": reader.multi_terminal_line,
        "FACTS device": reader.facts_device, "switched shunt": reader.switched_shunt,
        "induction machine": reader.induction_machine, "substation": reader.substation,
    })  # fmt: skip
    rows = reader.rows
    grid = Grid(
        path.stem, reader.file.base_mva, Buses.of_rows(rows["buses"]), Branches.of_rows(rows["branches"]),
        Loads.of_rows(rows["loads"]), Generators.of_rows(rows["generators"]),
    )  # fmt: skip
    return checked(grid, path, lambda table, row: f"line {rows[table][row]['row']}")


class _Reader:
    def __init__(self, file: RawFile) -> None:
        self.file, self.transformers = file, Transformers(file)
        self.rows: dict[str, list[Row]] = defaultdict(list)
        self.by_number: dict[int, Row] = {}
        self.next_star = _FIRST_STAR

    def read(self, readers: dict[str, Callable[..., None]]) -> None:
        faults = []
        for section, read in readers.items():
            for record in self.file.records[section]:
                try:
                    read(*record)
                except RecordError as error:
                    faults.append(error.fault)
                except ArithmeticError:
                    faults.append((record[0].place, "its numbers are out of range"))
        if faults:
            raise FileError(self.file.path, faults)

    def _add(self, table: str, line: Line, **row: Any) -> Row:
        row |= {"row": line.row, "position": len(self.rows[table])}
        self.rows[table].append(row)
        return row

    def _bus(self, line: Line, name: str = "I") -> Row:
        """A minus sign marks the metered end."""
        if (number := abs(line.whole(name))) not in self.by_number:
            raise RecordError(line, f"there is no bus {number}")
        return self.by_number[number]

    def _inject(self, line: Line, bus: Row, power: complex, on: bool, vm_pu: float = math.nan) -> None:
        self._add(
            "generators", line, bus=bus["position"], p_mw=power.real, q_mvar=power.imag, in_service=on, vm_pu=vm_pu
        )

    def bus(self, line: Line) -> None:
        number, kind = line.whole("I"), line.code("IDE", 1, range(1, 5))
        self.next_star = max(self.next_star, number + 1)
        self.by_number[number] = self._add(
            "buses", line, id=number, kind=kind, base_kv=line.number("BASKV", 0.0), area=str(line.whole("AREA", 1)),
            in_service=kind != 4, reference=kind == 3, vm_pu=line.number("VM", 1.0) or 1.0,
            va_degree=line.number("VA", 0.0), shunt=0j,
        )  # fmt: skip

    def load(self, line: Line) -> None:
        """An injection meter sees all parts of a load, so its constant admittance is no shunt of the network."""
        bus = self._bus(line)
        power = line.pair("PL", "QL") + line.pair("IP", "IQ") * bus["vm_pu"]
        power += line.pair("YP", "YQ").conjugate() * bus["vm_pu"] ** 2
        power -= line.pair("DGENP", "DGENQ") * line.flag("DGENF", 0)
        self._add(
            "loads", line, bus=bus["position"], p_mw=power.real, q_mvar=power.imag, in_service=line.flag("STATUS")
        )

    def induction_machine(self, line: Line) -> None:
        self._add(
            "loads", line, bus=self._bus(line)["position"], p_mw=line.number("PSET"), in_service=line.flag("STAT")
        )

    def fixed_shunt(self, line: Line) -> None:
        self._bus(line)["shunt"] += line.pair("GL", "BL") * line.flag("STATUS") / self.file.base_mva

    def switched_shunt(self, line: Line) -> None:
        self._bus(line)["shunt"] += 1j * line.number("BINIT", 0.0) * line.flag("STAT") / self.file.base_mva

    def generator(self, line: Line) -> None:
        bus = self._bus(line)
        low, mvar, high = line.number("QB", -9999.0), line.number("QG", 0.0), line.number("QT", 9999.0)
        # Our power flow knows no limits, so a machine that was solved at one stays there.
        limited = low == high or (mvar != 0 and mvar in (low, high))
        holds = bus["kind"] == 3 or (bus["kind"] == 2 and not limited)
        vm_pu = _held_voltage(line, bus, "VS", "IREG") if holds else math.nan
        self._inject(line, bus, line.pair("PG", "QG"), line.flag("STAT"), vm_pu)

    def branch(self, line: Line) -> None:
        ends, charging = [self._bus(line, name) for name in "IJ"], 0.5j * line.number("B", 0.0)
        impedance = complex(line.number("R", 0.0), line.number("X", None if line.kind == "branch" else 1e-4))
        self._add(
            "branches", line, id=_name(line, ends), from_bus=ends[0]["position"], to_bus=ends[1]["position"],
            impedance=impedance if impedance.real or abs(impedance) > self.file.zero_impedance else 0j,
            from_shunt=charging + line.pair("GI", "BI"), to_shunt=charging + line.pair("GJ", "BJ"),
            # A switching device's 2 means stuck closed.
            in_service=line.code("ST", 1, range(2 if line.kind == "branch" else 3)) > 0,
        )  # fmt: skip

    def transformer(self, head: Line, tests: Line, *windings: Line) -> None:
        ends = [self._bus(head, name) for name in "IJK"[: len(windings)]]
        branches = self.transformers.branches(head, tests, windings, [bus["base_kv"] for bus in ends])
        name, far = _name(head, ends), ends[1]
        if len(ends) == 3:
            far = self._add(
                "buses", head, id=self.next_star, base_kv=ends[0]["base_kv"], area=ends[0]["area"],
                vm_pu=tests.number("VMSTAR", 1.0) or 1.0, va_degree=tests.number("ANSTAR", 0.0),
            )  # fmt: skip
            self.next_star += 1
        for at, branch in enumerate(branches):
            label = f"{name}:{at + 1}" if len(ends) == 3 else name
            self._add("branches", head, id=label, from_bus=ends[at]["position"], to_bus=far["position"], **branch)

    def lcc_line(self, line: Line, rectifier: Line, inverter: Line) -> None:
        """Two injections. The estimator needs only to know that they are there; their sizes serve the simulator."""
        mode, order, kv = line.code("MDC", 0, range(3)), line.number("SETVL", 0.0), line.number("VSCHD", 0.0)
        ohms, compounding = line.number("RDC", 0.0), line.number("RCOMP", 0.0)
        ka = 0.0
        if mode and order:
            ka = abs(order) / 1e3 if mode == 2 else _current(line, abs(order), kv, ohms * (order > 0) - compounding)
        for bridge, sign, dc_kv in (
            (rectifier, -1, kv + (ohms - compounding) * ka),
            (inverter, 1, kv - compounding * ka),
        ):
            bus = self._bus(bridge, "IP")
            ac_kv = bus["vm_pu"] * bridge.number("EBAS", 0.0) * bridge.number("TR", 1.0) / bridge.positive("TAP", 1.0)
            no_load_kv = _BRIDGE_GAIN * bridge.number("NB", 1.0) * ac_kv
            power = ka * complex(sign * dc_kv, -math.sqrt(max(no_load_kv**2 - dc_kv**2, 0.0)))
            self._inject(bridge, bus, power, mode > 0)

    def vsc_line(self, line: Line, *converters: Line) -> None:
        """Two injections: one converter orders the power, and the other holds the DC voltage."""
        kinds = [converter.code("TYPE", None, range(3)) for converter in converters]
        on, powers = line.flag("MDC") and all(kinds), [0.0, 0.0]
        if on:
            if sorted(kinds) != [1, 2]:
                raise RecordError(line, f"'{line.text('NAME')}' needs one converter of TYPE 1 and one of TYPE 2")
            holding, ordering = kinds.index(1), kinds.index(2)
            powers[ordering], kv = converters[ordering].number("DCSET"), converters[holding].positive("DCSET")
            ka = abs(powers[ordering]) / kv
            losses = line.number("RDC", 0.0) * ka**2 + sum(_loss_mw(converter, ka) for converter in converters)
            powers[holding] = -powers[ordering] - losses
        for converter, power in zip(converters, powers, strict=True):
            bus = self._bus(converter, "IBUS")
            if converter.code("MODE", 1, range(1, 3)) == 1:
                self._inject(converter, bus, power, on, _held_voltage(converter, bus, "ACSET", "REMOT"))
            else:
                factor = converter.number("ACSET", 1.0) or 1.0
                self._inject(converter, bus, power * complex(1, math.sqrt(max(1 - factor**2, 0.0)) / factor), on)

    def multi_terminal_line(self, line: Line, *_: Line) -> None:
        if line.whole("MDC", 0):
            raise RecordError(line, f"Tieline cannot model the multi-terminal DC line '{line.text('NAME')}'")

    def facts_device(self, line: Line) -> None:
        bus, on = self._bus(line), line.whole("MODE", 1) != 0
        if on and line.whole("J", 0):
            raise RecordError(line, f"Tieline cannot model the series element of FACTS device '{line.text('NAME')}'")
        self._inject(line, bus, 0j, on, _held_voltage(line, bus, "VSET", "REMOT"))

    def substation(self, head: Line, *lines: Line) -> None:
        """Nodes and breakers add nothing to the bus records, so long as each bus is in one piece."""
        nodes = {line.whole("NI"): at for at, line in enumerate(lines) if line.kind == "node"}

        def node(line: Line, name: str) -> int:
            if line.whole(name) not in nodes:
                raise RecordError(line, f"the substation has no node {line.whole(name)}")
            return nodes[line.whole(name)]

        closed = [line for line in lines if line.kind == "substation switch" and line.whole("STATUS", 1)]
        first, second = (np.array([node(line, name) for line in closed], dtype=int) for name in ("NI", "NJ"))
        piece, piece_of_bus = components(len(lines), first, second), dict[int, int]()
        for line in lines:
            if line.kind == "terminal":
                bus, here = line.whole("I"), piece[node(line, "NI")]
                if piece_of_bus.setdefault(bus, here) != here:
                    cause = f"open switches split bus {bus} in substation '{head.text('NAME')}'"
                    raise RecordError(head, f"{cause}; save the case as buses and branches")


def _name(line: Line, ends: list[Row]) -> str:
    """With underscores, since a spreadsheet would take 1-2-1 for a date."""
    return "_".join([*(str(bus["id"]) for bus in ends), line.text("CKT", "1")])


def _held_voltage(line: Line, bus: Row, setting: str, remote: str) -> float:
    """Where the setting is for another bus, the stored voltage stands for it."""
    return line.number(setting, 1.0) if line.whole(remote, 0) in (0, bus["id"]) else float(bus["vm_pu"])


def _current(line: Line, mw: float, kv: float, ohms: float) -> float:
    """In kA, where the power passes at a voltage of kv + ohms · current."""
    if kv <= 0 or kv**2 + 4 * ohms * mw < 0:
        raise RecordError(line, f"'{line.text('NAME')}' cannot carry {mw:g} MW at a VSCHD of {kv:g} kV")
    return 2 * mw / (kv + math.sqrt(kv**2 + 4 * ohms * mw))


def _loss_mw(converter: Line, ka: float) -> float:
    kw = converter.number("ALOSS", 0.0) + converter.number("BLOSS", 0.0) * ka * 1e3
    return max(kw, converter.number("MINLOSS", 0.0)) / 1e3
