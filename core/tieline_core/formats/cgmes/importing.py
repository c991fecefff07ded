"""Has pypowsybl load a model's files, and gives its tables as plain rows."""

from __future__ import annotations

import logging
import re
import warnings
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, import_extra, listing
from tieline_core.formats.cgmes.cim_facts import CimFacts, XmlPass
from tieline_core.formats.cgmes.rawx_tables import refuse_unread_tables
from tieline_core.formats.cgmes.unpacking import ModelFile

Row = dict[str, Any]
"""A row of one of pypowsybl's tables, by column."""

_FORMATS = {"RDF": "CGMES", "network": "XIIDM", ".uct": "UCTE", ".rawx": "rawx"}
"""By the root element of an XML file, or by the suffix of another."""
_CGMES_OPTIONS = {
    # An open terminal becomes the open end of its branch, and no switch that the files do not have.
    "iidm.import.cgmes.create-fictitious-switches-for-disconnected-terminals-mode": "NEVER",
    "iidm.import.cgmes.disconnect-boundary-line-if-boundary-side-is-disconnected": "false",
    # Splitting by operator would lose the files that name none.
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
}
_JAVA_CLASS = re.compile(r"\b(?:[a-z]\w*\.)+\w*(?:Exception|Error): ")
_LONGEST_CAUSE = 400
"""So many characters of pypowsybl's message are quoted."""


@dataclass
class Imported:
    """A model as pypowsybl holds it."""

    format: str
    """CGMES, XIIDM, UCTE or rawx."""
    network: Any
    facts: CimFacts
    _tables: dict[str, list[Row]] = field(default_factory=dict)

    @property
    def has_schedule(self) -> bool:
        """Whether the model says what its generators and loads are to do. In CGMES that is the SSH profile."""
        return self.format != "CGMES" or bool(self.facts.scenario_times("SteadyStateHypothesis"))

    def rows(self, table: str, **options: bool) -> list[Row]:
        """The rows of pypowsybl's table of this name, such as `lines`, with their ids among the columns."""
        if table not in self._tables:
            # All columns include some that are on their way out, and that are not used here.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                frame = getattr(self.network, f"get_{table}")(all_attributes=True, **options)
            self._tables[table] = frame.reset_index().to_dict("records")
        return self._tables[table]

    def grouped(self, table: str, *columns: str) -> dict[tuple[str, ...], list[Row]]:
        """A table's rows by their values in these columns."""
        groups = defaultdict(list)
        for row in self.rows(table):
            groups[tuple(row[column] for column in columns)].append(row)
        return dict(groups)

    def terminal(self, element: str, side: str) -> str:
        """The mRID of an element's terminal on side 1, 2, 3 or _Boundary. Empty in other formats than CGMES."""
        return self._terminals.get((element, f"CGMES.Terminal{side or 1}"), "")

    @cached_property
    def _terminals(self) -> dict[tuple[str, str], str]:
        aliases = self.rows("aliases") if self.format == "CGMES" else []
        return {(row["id"], row["alias_type"]): row["alias"] for row in aliases}


def imported(files: list[ModelFile], path: Path, scratch: Path) -> Imported:
    """Load the one model that these files hold, or raise FileError for `path`. `scratch` is a folder to work in."""
    facts = CimFacts()
    by_format = defaultdict(list)
    for file in files:
        kind = XmlPass(facts, file, path).run() if file.copy.suffix == ".xml" else file.copy.suffix
        if kind in _FORMATS:
            by_format[_FORMATS[kind]].append(file)
    if not by_format:
        raise FileError(path, [("", "it holds no model in CGMES, XIIDM, UCTE or rawx")])
    name, chosen = next(iter(by_format.items()))
    if len(by_format) > 1 or (name != "CGMES" and len(chosen) > 1):
        names = listing(file.name for group in by_format.values() for file in group)
        raise FileError(path, [("", f"it holds several models, and one is read at a time: {names}")])
    if name == "rawx":
        refuse_unread_tables(chosen[0].copy, path)
    if name != "CGMES":
        return Imported(name, _loaded(chosen[0].copy, {}, name, path), CimFacts())
    _require_one_case(facts, path)
    bundle = scratch / "model.zip"
    with zipfile.ZipFile(bundle, "w") as archive:
        for file in chosen:
            archive.write(file.copy, file.copy.name)
    # Without a place of ours, pypowsybl would look for a boundary set in the user's home folder.
    options = _CGMES_OPTIONS | {"iidm.import.cgmes.boundary-location": str(scratch / "none")}
    return Imported(name, _loaded(bundle, options, name, path), facts)


def _require_one_case(facts: CimFacts, path: Path) -> None:
    if not facts.terminals:
        cause = "it has no equipment profile (EQ). Name the zip or the folder that holds all files of the CGMES model"
        raise FileError(path, [("", cause)])
    for profile in ("SteadyStateHypothesis", "StateVariables"):
        times = facts.scenario_times(profile)
        if len(times) > 1:
            cause = f"it has {profile} files of several times, and one case is read at a time: {listing(sorted(times))}"
            raise FileError(path, [("", cause)])


def _loaded(file: Path, options: dict[str, str], format_name: str, path: Path) -> Any:
    logger = logging.getLogger("powsybl")
    if not logger.handlers:
        # pypowsybl logs a line as it is imported, which Python prints if the logger has no handler yet.
        logger.addHandler(logging.NullHandler())
    pypowsybl = import_extra("pypowsybl", "cgmes", f"Reading {format_name}")
    try:
        network = pypowsybl.network.load(file, options)
    except pypowsybl.PyPowsyblError as error:
        message = _JAVA_CLASS.sub("", str(error)).replace(str(file), path.name)
        cause = f"pypowsybl cannot read it as {format_name}: {' '.join(message.split())[:_LONGEST_CAUSE]}"
        if format_name == "CGMES":
            cause += ". A model needs its own files and its boundary set together"
        raise FileError(path, [("", cause)]) from None
    network.per_unit = False
    return network
