"""A grid from the records of a PSS/E RAW file."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from tieline_core.errors import FileError, printable
from tieline_core.formats.psse.branch_names import BranchNames
from tieline_core.formats.psse.dc_lines import add_lcc_line, add_vsc_line, check_multi_terminal_line
from tieline_core.formats.psse.elements import Bus, BusType, Circuit, Elements, held_voltage, ratings_of
from tieline_core.formats.psse.lines import Line, RecordError
from tieline_core.formats.psse.records import RawFile
from tieline_core.formats.psse.substations import check_substation
from tieline_core.formats.psse.switched_shunts import steps_of
from tieline_core.formats.psse.transformers import Transformers
from tieline_core.grid.checks import checked
from tieline_core.grid.tables import Grid

_DEFAULT_MVAR_LIMIT = 9999.0
"""PSS/E's default for a generator's QT, and with a minus sign for its QB."""
_DEFAULT_SWITCH_REACTANCE = 1e-4
"""PSS/E's default for a switching device's X, in per unit."""
_STUCK_CLOSED = 2
"""A switching device has this status besides 0 for open and 1 for closed."""


def read_psse(text: str, path: Path) -> Grid:
    """Build a checked grid from the text of a RAW file, or raise FileError with the lines at fault."""
    file = RawFile(text, path)
    elements = Elements()
    transformers = Transformers(file)
    names = BranchNames()
    reader = _RecordReader(file, elements, transformers, names)
    # Other records refer to these, so a fault here would only cause more faults there.
    _read_sections(file, {"bus": reader.bus, "impedance correction": transformers.add_table})
    _read_sections(
        file,
        {
            "load": reader.load,
            "fixed shunt": reader.fixed_shunt,
            "generator": reader.generator,
            "branch": reader.branch,
            "switching device": reader.branch,
            "transformer": reader.transformer,
            "two-terminal DC line": partial(add_lcc_line, elements),
            "VSC DC line": partial(add_vsc_line, elements),
            "multi-terminal DC line": check_multi_terminal_line,
            "FACTS device": reader.facts_device,
            "switched shunt": reader.switched_shunt,
            "induction machine": reader.induction_machine,
            "substation": check_substation,
        },
    )
    grid = elements.with_tap_changers(checked(elements.grid(path.stem, file.base_mva), path, elements.place))
    warnings = [printable(f"{path}: {warning}") for warning in (*file.warnings, *names.warnings())]
    return replace(grid, warnings=(*grid.warnings, *warnings))


def _read_sections(file: RawFile, readers: dict[str, Callable[..., None]]) -> None:
    """Call each section's reader with the lines of each of its records, and then raise all their faults together."""
    faults = []
    for section, read in readers.items():
        for record in file.records[section]:
            try:
                read(*record)
            except RecordError as error:
                faults.append(error.fault)
            except ArithmeticError:
                faults.append((record[0].place, "its numbers are out of range"))
    if faults:
        raise FileError(file.path, faults)


class _RecordReader:
    """Each method takes the lines of one kind of AC record, and adds what they describe to the elements."""

    def __init__(self, file: RawFile, elements: Elements, transformers: Transformers, names: BranchNames) -> None:
        self._file = file
        self._elements = elements
        self._transformers = transformers
        self._names = names

    def bus(self, line: Line) -> None:
        bus = Bus(
            id=line.whole("I"),
            type=line.choice("IDE", BusType, BusType.LOAD),
            base_kv=line.number("BASKV", 0.0),
            area=str(line.whole("AREA", 1)),
            vm_pu=line.number("VM", 1.0) or 1.0,
            va_degree=line.number("VA", 0.0),
            shunt=line.pair("GL", "BL") / self._file.base_mva,  # up to version 30
        )
        self._elements.add_bus(line, bus)

    def load(self, line: Line) -> None:
        """Add up the constant power, current and admittance at the stored voltage, less distributed generation.

        An injection meter sees all parts of a load, so its constant admittance is no shunt of the network.
        """
        bus = self._elements.bus(line)
        power = line.pair("PL", "QL") + line.pair("IP", "IQ") * bus.vm_pu
        power += line.pair("YP", "YQ").conjugate() * bus.vm_pu**2
        generation = line.pair("DGENP", "DGENQ")
        if line.flag("DGENF", 0):
            power -= generation
        self._elements.add_load(line, bus, power, line.flag("STATUS"))

    def induction_machine(self, line: Line) -> None:
        self._elements.add_load(line, self._elements.bus(line), line.number("PSET"), line.flag("STAT"))

    def fixed_shunt(self, line: Line) -> None:
        bus = self._elements.bus(line)
        admittance_mva = line.pair("GL", "BL")
        if line.flag("STATUS"):
            bus.shunt += admittance_mva / self._file.base_mva

    def switched_shunt(self, line: Line) -> None:
        bus = self._elements.bus(line)
        stored_mvar = line.number("BINIT", 0.0)
        mvar_by_step, present = steps_of(line, stored_mvar if line.flag("STAT") else 0.0)
        admittances = {step: 1j * mvar / self._file.base_mva for step, mvar in mvar_by_step.items()}
        bus.shunt += admittances[present]
        if len(admittances) > 1:
            self._elements.add_shunt_steps(line, bus, admittances, present)

    def generator(self, line: Line) -> None:
        bus = self._elements.bus(line)
        lowest_mvar = line.number("QB", -_DEFAULT_MVAR_LIMIT)
        mvar = line.number("QG", 0.0)
        highest_mvar = line.number("QT", _DEFAULT_MVAR_LIMIT)
        # Tieline's power flow knows no limits, so a machine that was solved at one stays there.
        is_at_limit = lowest_mvar == highest_mvar or (mvar != 0 and mvar in (lowest_mvar, highest_mvar))
        holds_voltage = bus.type == BusType.SWING or (bus.type == BusType.GENERATOR and not is_at_limit)
        vm_pu = held_voltage(line, bus, "VS", "IREG") if holds_voltage else math.nan
        self._elements.add_generator(line, bus, line.pair("PG", "QG"), line.flag("STAT"), vm_pu)

    def branch(self, line: Line) -> None:
        """Add a line or a switching device."""
        is_switching_device = line.kind == "switching device"
        from_bus = self._elements.bus(line, "I")
        to_bus = self._elements.bus(line, "J")
        half_charging = 0.5j * line.number("B", 0.0)
        resistance = line.number("R", 0.0)
        reactance = line.number("X", _DEFAULT_SWITCH_REACTANCE if is_switching_device else None)
        is_switch = resistance == 0 and abs(reactance) <= self._file.zero_impedance
        highest_status = _STUCK_CLOSED if is_switching_device else 1
        circuit = Circuit(
            impedance=0j if is_switch else complex(resistance, reactance),
            from_shunt=half_charging + line.pair("GI", "BI"),
            to_shunt=half_charging + line.pair("GJ", "BJ"),
            in_service=line.code("ST", 1, 0, highest_status) > 0,
        )
        ratings = ratings_of(line, self._file.rates_lines_by_current, from_bus=from_bus, to_bus=to_bus)
        self._elements.add_branch(line, self._names.new(line, [from_bus, to_bus]), from_bus, to_bus, circuit, ratings)

    def transformer(self, head: Line, impedances: Line, *windings: Line) -> None:
        """Add one branch for two windings. For three, add a star bus and a branch to it from each winding's bus."""
        ends = [self._elements.bus(head, field) for field in "IJK"[: len(windings)]]
        base_kv = [bus.base_kv for bus in ends]
        circuits = self._transformers.circuits(head, impedances, windings, base_kv)
        name = self._names.new(head, ends)
        by_current = self._file.rates_transformers_by_current
        first_row = self._elements.branch_count
        if len(windings) == 2:
            ratings = ratings_of(windings[0], by_current, from_bus=ends[0], to_bus=ends[1])
            self._elements.add_branch(head, name, ends[0], ends[1], circuits[0], ratings)
        else:
            star_vm_pu = impedances.number("VMSTAR", 1.0) or 1.0
            star = self._elements.add_star_bus(head, ends[0], star_vm_pu, impedances.number("ANSTAR", 0.0))
            for number, (end, winding, circuit) in enumerate(zip(ends, windings, circuits, strict=True), 1):
                ratings = ratings_of(winding, by_current, from_bus=end)
                self._elements.add_branch(head, f"{name}:{number}", end, star, circuit, ratings)
        for changer in self._transformers.tap_changers(head, impedances, windings, base_kv, first_row):
            self._elements.add_tap_changer(*changer)

    def facts_device(self, line: Line) -> None:
        """Add a shunt element as a generator that holds a voltage. A series element in service is refused."""
        bus = self._elements.bus(line)
        in_service = line.whole("MODE", 1) != 0
        if in_service and line.whole("J", 0):
            raise RecordError(line, f"Tieline cannot model the series element of FACTS device '{line.text('NAME')}'")
        self._elements.add_generator(line, bus, 0j, in_service, held_voltage(line, bus, "VSET", "REMOT"))
