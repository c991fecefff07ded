"""What CGMES files say and pypowsybl's tables do not.

pypowsybl numbers the connectivity nodes and forgets their mRIDs, takes equipment that is out of service as running,
and leaves out what it cannot convert. So each file is also passed through once here, for a few properties. That pass
names the line of faulty XML too, and refuses entities before another parser could expand or fetch them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote_plus
from xml.parsers import expat

from tieline_core.errors import FileError
from tieline_core.formats.cgmes.unpacking import ModelFile

UNSOLVED = complex(math.nan, math.nan)
"""A voltage or a power that the files do not give."""
SCHEDULED_AS = ("PowerElectronicsConnection", "ACDCConverter", "EquivalentInjection")
"""The classes whose scheduled `p` and `q` are read here, since pypowsybl leaves some of their members out."""
_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_NUMBERS = {
    *(f"{owner}.{part}" for owner in (*SCHEDULED_AS, "SvPowerFlow") for part in "pq"),
    *("SvVoltage.v", "SvVoltage.angle", "BaseVoltage.nominalVoltage"),
}
_WANTED = _NUMBERS | {
    *("IdentifiedObject.name", "Model.scenarioTime", "Model.profile"),
    *("Terminal.ConductingEquipment", "Terminal.ConnectivityNode", "Terminal.TopologicalNode"),
    *("ConnectivityNode.TopologicalNode", "TopologicalNode.BaseVoltage", "TopologicalIsland.AngleRefTopologicalNode"),
    *("ACDCTerminal.connected", "Equipment.inService", "SvStatus.inService", "SvStatus.ConductingEquipment"),
    *("SvVoltage.TopologicalNode", "SvPowerFlow.Terminal", "TopologicalNode.boundaryPoint"),
}
_FALSE = ("false", "0")
_LONGEST_VALUE = 10_000
"""In characters. Beyond this, the text of a property is not kept."""
_DEEPEST = 100
"""CGMES nests three elements and XIIDM about ten. Each open one takes memory."""


class CimFacts:
    """Some properties of a model's objects, by mRID. It is empty for the other formats."""

    def __init__(self) -> None:
        self.values: defaultdict[str, dict[str, str]] = defaultdict(dict)
        """By property and object: the text, or the mRID of the object that it refers to."""
        self.classes: dict[str, str] = {}
        """By object: its class, where the files define it."""
        self.profiles: defaultdict[str, list[str]] = defaultdict(list)
        """By file header: the profiles that it lists."""

    def name(self, mrid: str) -> str:
        """What people call an object."""
        return self.values["IdentifiedObject.name"].get(mrid, "")

    def is_out_of_service(self, equipment: str) -> bool:
        """Whether the schedule or the solved state has it out of service."""
        return equipment in self._out_of_service

    def is_disconnected(self, terminal: str) -> bool:
        """Whether a terminal is open."""
        return self.values["ACDCTerminal.connected"].get(terminal, "").lower() in _FALSE

    def is_boundary_point(self, topological_node: str) -> bool:
        """Whether a boundary set of CGMES 2.4.15 marks this node."""
        return self.values["TopologicalNode.boundaryPoint"].get(topological_node, "false").lower() not in _FALSE

    def connectivity_node(self, terminal: str) -> str:
        """Where a terminal stands in a node-breaker model."""
        return self.values["Terminal.ConnectivityNode"].get(terminal, "")

    def topological_node(self, terminal: str) -> str:
        """Where a terminal stands once closed switches are merged."""
        of_node = self.values["ConnectivityNode.TopologicalNode"].get(self.connectivity_node(terminal))
        return of_node or self.values["Terminal.TopologicalNode"].get(terminal, "")

    def nominal_kv(self, topological_node: str) -> float:
        """A node's base voltage, or NaN."""
        base = self.values["TopologicalNode.BaseVoltage"].get(topological_node, "")
        return self._number("BaseVoltage.nominalVoltage", base)

    def voltage(self, topological_node: str) -> tuple[float, float]:
        """A node's solved voltage in kV and degrees, or NaN."""
        solved = self._voltages.get(topological_node, "")
        return self._number("SvVoltage.v", solved), self._number("SvVoltage.angle", solved)

    def flow(self, terminal: str) -> complex:
        """The solved power into a terminal's equipment, in MVA."""
        return self.power("SvPowerFlow", self._flows.get(terminal, ""))

    def power(self, owner: str, mrid: str) -> complex:
        """The properties `p` and `q` that an object has from the class `owner`, or NaN."""
        return complex(self._number(f"{owner}.p", mrid), self._number(f"{owner}.q", mrid))

    def scenario_times(self, profile: str) -> set[str]:
        """The times of the files that hold a profile with this word in its name."""
        headers = [header for header, listed in self.profiles.items() if any(profile in uri for uri in listed)]
        return {self.values["Model.scenarioTime"].get(header, "") for header in headers}

    @cached_property
    def terminals(self) -> dict[str, list[str]]:
        """By piece of equipment: its AC terminals."""
        terminals = defaultdict(list)
        for terminal, equipment in self.values["Terminal.ConductingEquipment"].items():
            terminals[equipment].append(terminal)
        return dict(terminals)

    def _number(self, name: str, mrid: str) -> float:
        return float(self.values[name].get(mrid, "nan"))

    @cached_property
    def _voltages(self) -> dict[str, str]:
        return {node: solved for solved, node in self.values["SvVoltage.TopologicalNode"].items()}

    @cached_property
    def _flows(self) -> dict[str, str]:
        return {terminal: solved for solved, terminal in self.values["SvPowerFlow.Terminal"].items()}

    @cached_property
    def _out_of_service(self) -> set[str]:
        scheduled = {mrid for mrid, flag in self.values["Equipment.inService"].items() if flag.lower() in _FALSE}
        statuses = [mrid for mrid, flag in self.values["SvStatus.inService"].items() if flag.lower() in _FALSE]
        return scheduled | {self.values["SvStatus.ConductingEquipment"].get(status, "") for status in statuses}


def _mrid(reference: str) -> str:
    """An object's id as pypowsybl writes it."""
    return unquote_plus(reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_"))


class XmlPass:
    """One pass through one XML file, which adds to the facts if the file is CGMES."""

    def __init__(self, facts: CimFacts, file: ModelFile, path: Path) -> None:
        self._facts = facts
        self._file = file
        self._path = path
        self._root = ""
        self._depth = 0
        self._subject = ""
        self._pieces: list[str] = []
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype

    def run(self) -> str:
        """Give the name of the root element, which is RDF in CGMES and network in XIIDM, or raise FileError."""
        try:
            with self._file.copy.open("rb") as file:
                self._parser.ParseFile(file)
        except expat.ExpatError as error:
            raise self._fault(f"it is not valid XML: {expat.ErrorString(error.code)}") from None
        except (LookupError, ValueError) as error:
            raise self._fault(f"its encoding cannot be read: {error}") from None
        return self._root

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        name = tag.rpartition(" ")[2]
        if self._depth == 3 and name in _WANTED:
            reference = attributes.get(f"{_RDF} resource")
            self._pieces = [_mrid(reference) if reference and name != "Model.profile" else reference or ""]
            self._parser.CharacterDataHandler = self._add_text
        elif self._depth == 2:
            self._start_object(name, attributes)
        elif self._depth == 1:
            self._root = name
        elif self._depth > _DEEPEST:
            raise self._fault(f"more than the limit of {_DEEPEST} elements lie within one another")

    def _start_object(self, name: str, attributes: dict[str, str]) -> None:
        if name == "DifferenceModel":
            raise self._fault("it is a difference model, which is not read. Export the full model")
        defined = attributes.get(f"{_RDF} ID")
        self._subject = _mrid(defined or attributes.get(f"{_RDF} about", ""))
        if defined:
            self._facts.classes[self._subject] = name
        elif self._subject:
            self._facts.classes.setdefault(self._subject, name)

    def _add_text(self, text: str) -> None:
        if sum(map(len, self._pieces)) < _LONGEST_VALUE:
            self._pieces.append(text)

    def _end(self, tag: str) -> None:
        if self._pieces and self._depth == 3:
            self._parser.CharacterDataHandler = None
            self._store(tag.rpartition(" ")[2], "".join(self._pieces).strip())
            self._pieces = []
        self._depth -= 1

    def _store(self, name: str, value: str) -> None:
        if name in _NUMBERS:
            try:
                float(value)
            except ValueError:
                raise self._fault(f"{name} is '{value[:40]}', which is no number") from None
        if name == "Model.profile":
            self._facts.profiles[self._subject].append(value)
        self._facts.values[name][self._subject] = value

    def _refuse_doctype(self, *_: object) -> None:
        raise self._fault("it has a DOCTYPE, which could pull in other files. No grid model needs one")

    def _fault(self, cause: str) -> FileError:
        line = f"line {self._parser.CurrentLineNumber}"
        return FileError(self._path, [(f"{self._file.name}, {line}" if self._file.name else line, cause)])
