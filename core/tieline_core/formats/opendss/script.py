"""OpenDSS scripts, fed to the engine one command at a time.

The engine never opens a script itself. It gets only the commands that build a circuit, with every name spelt out,
so that a file can neither write files nor run programs. Commands that only show, plot or export are passed over.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.opendss.syntax import (
    QUOTED_LENGTH,
    Parameter,
    ScriptError,
    is_quoted,
    join_parameters,
    locate,
    spelt_out,
    split_parameters,
    unquoted,
)
from tieline_core.formats.text import decode, read_bytes

Engine: TypeAlias = Any
"""An instance of OpenDSS from OpenDSSDirect.py, which is optional and so cannot be named here."""

_MOST_FILES = 20_000
"""It stops scripts whose redirects multiply without end."""
_DEEPEST_REDIRECT = 50
"""It keeps nested redirects within Python's limit on recursion."""

_COMMANDS_WITH_A_NAME = {"new", "edit", "batchedit", "select", "redirect", "compile", "cd"}
"""Their first parameter names an element, a file or a folder."""
_CONTINUING_COMMANDS = {"more", "m", "~"}
_BUILDING_COMMANDS = {
    "allocateloads",
    "buildy",
    "calcvoltagebases",
    "close",
    "disable",
    "enable",
    "init",
    "makebuslist",
    "open",
    "remove",
    "reprocessbuses",
    "setkvbase",
    "setloadandgenkv",
}
"""They change the circuit and nothing else, so the engine gets them as they are."""
_RESHAPING_COMMANDS = {"makeposseq", "reduce", "rephase", "reconductor", "distribute", "obfuscate"}
"""They are not run, and passing over them would give another circuit, so they are refused."""
_CIRCUIT_OPTIONS = {
    "%growth",
    "algorithm",
    "allocationfactors",
    "allowduplicates",
    "basefrequency",
    "cfactors",
    "cktmodel",
    "controlmode",
    "defaultbasefrequency",
    "earthmodel",
    "frequency",
    "genmult",
    "loadmodel",
    "loadmult",
    "longlinecorrection",
    "maxcontroliter",
    "numallociterations",
    "voltagebases",
    "year",
}
"""The options of `set` that bear on the circuit or its power flow. The engine gets no others."""
_PROGRAM_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}
"""They name a library for the engine to load."""
_SAVING_CLASSES = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}
"""Their property `action` can write a file."""
_DATA_FILE = re.compile(r"""\b(?P<key>(?:sng|dbl)?file)\s*=\s*(?P<name>"[^"]*"|'[^']*'|[^\s,]+)""", re.IGNORECASE)
"""An array that is read from a file, as in `mult=(file=day.csv)`."""


@contextlib.contextmanager
def loaded_engine(text: str, path: Path, encoding: str | None = None) -> Iterator[Engine]:
    """Run a script, and yield an engine of its own that holds the circuit. The engine's errors become FileErrors."""
    module = import_extra("opendssdirect", "opendss", "Reading an OpenDSS file")
    # This switch is shared by all engines, and a new one would move the process to its own folder.
    was_allowed = module.Basic.AllowChangeDir()
    module.Basic.AllowChangeDir(False)
    engine = module.NewContext()
    scratch = module.NewContext()
    try:
        _Interpreter(engine, _Vocabulary(engine, scratch), encoding).run(text, path)
        if not engine.Basic.NumCircuits():
            raise FileError(path, [("", "it defines no circuit: give the master file, which has 'New Circuit'")])
        yield engine
    except module.DSSException as error:
        raise FileError(path, [("", _engine_message(error))]) from None
    finally:
        engine.Basic.ClearAll()
        scratch.Basic.ClearAll()
        module.Basic.AllowChangeDir(was_allowed)


def _engine_message(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())


class _Vocabulary:
    """The engine's names for commands, options, classes and properties, in lower case and in its own order.

    Only an element lists its properties, so one of each class is made in the second engine, `scratch`.
    """

    def __init__(self, engine: Engine, scratch: Engine) -> None:
        executive = engine.Executive
        self.commands = [executive.Command(index + 1).lower() for index in range(executive.NumCommands())]
        self.options = [executive.Option(index + 1).lower() for index in range(executive.NumOptions())]
        self.classes = [name.lower() for name in engine.Basic.Classes()]
        self._properties: dict[str, list[str]] = {}
        self._scratch = scratch
        scratch.Text.Command("new circuit.scratch")

    def properties_of(self, kind: str) -> list[str]:
        """Return the properties of a class of element, in the order that unnamed values fill them."""
        if kind not in self._properties:
            # A control with nothing to control is refused, but still lists its properties.
            with contextlib.suppress(self._scratch.DSSException):
                self._scratch.Text.Command(f"new {kind}.scratch")
            self._properties[kind] = [name.lower() for name in self._scratch.Element.AllPropertyNames()]
        return self._properties[kind]


class _Interpreter:
    """Follows a script's redirects, folders and variables itself, and gives the engine the commands that are safe."""

    def __init__(self, engine: Engine, vocabulary: _Vocabulary, encoding: str | None) -> None:
        self._engine = engine
        self._vocabulary = vocabulary
        self._encoding = encoding
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._files_read = 0
        self._folder = Path()
        self._active_element = ""
        # The default outlives an engine, so an earlier script may have changed it.
        self._send("set defaultbasefrequency=60")

    def run(self, text: str, path: Path) -> None:
        """Run the text of one file. Raise a FileError that names the line at fault."""
        self._open_files.append(path.resolve())
        self._folder = path.absolute().parent
        in_block_comment = False
        for number, line in enumerate(text.split("\n"), 1):
            if in_block_comment or line.lstrip().startswith("/*"):
                in_block_comment = "*/" not in line
                continue
            try:
                self._run_line(line)
            except (ScriptError, OSError) as error:
                raise FileError(path, [(f"line {number}", str(error))]) from None
            except self._engine.DSSException as error:
                raise FileError(path, [(f"line {number}", _engine_message(error))]) from None
        self._open_files.pop()

    def _send(self, command: str) -> None:
        self._engine.Text.Command(command)

    def _run_line(self, line: str) -> None:
        parameters = [Parameter(name, self._substituted(value)) for name, value in split_parameters(line)]
        if not parameters:
            return
        if any("\0" in name + value for name, value in parameters):  # the engine would drop the rest of the line
            raise ScriptError("it has a NUL byte outside a comment")
        first, *rest = parameters
        if first.name:  # an assignment with no command, such as line.l1.length=2
            target, _, name = first.name.rpartition(".")
            self._edit("edit", target or self._active_element, [Parameter(name, first.value), *rest])
            return
        command = spelt_out(unquoted(first.value).lower(), self._vocabulary.commands, "command")
        if command not in _COMMANDS_WITH_A_NAME:
            self._run_command(command, rest)
        elif rest:
            self._run_command_on(command, unquoted(rest[0].value), rest[1:])
        else:
            raise ScriptError(f"{command} needs a name")

    def _run_command_on(self, command: str, name: str, parameters: list[Parameter]) -> None:
        """Run a command that acts on the element, file or folder of this name."""
        if command == "select":
            self._active_element = name
        elif command == "cd":
            self._folder = locate(name, self._folder)
        elif command == "compile":
            self._include(name)
        elif command == "redirect":  # unlike compile, it comes back to the present folder
            folder = self._folder
            self._include(name)
            self._folder = folder
        else:
            self._edit(command, name, parameters)

    def _run_command(self, command: str, parameters: list[Parameter]) -> None:
        if command in _CONTINUING_COMMANDS:
            self._edit("edit", self._active_element, parameters)
        elif command == "var":
            self._variables |= {name: value for name, value in parameters if name}
        elif command in ("clear", "clearall"):
            self._send("clear")
        elif command == "set":
            self._set_options(parameters)
        elif command == "solve":
            self._set_options(parameters)
            self._send("solve")
        elif command in _BUILDING_COMMANDS:
            self._send(f"{command} {join_parameters(parameters)}")
        elif command in _RESHAPING_COMMANDS:
            raise ScriptError(f"the command {command} is not supported: run it in OpenDSS and save the circuit")

    def _substituted(self, value: str) -> str:
        """Replace a variable by its value. It may stand for a bus that nodes follow, as in `@bus.1.2`."""
        name, dot, nodes = value.partition(".")
        if name.lower() not in self._variables:
            return value
        text = unquoted(self._variables[name.lower()]).replace('"', "")
        return f'"{text}{dot}{nodes}"'

    def _set_options(self, parameters: list[Parameter]) -> None:
        for name, value in parameters:
            if not name:
                continue
            option = spelt_out(name, self._vocabulary.options, "option")
            if option in _CIRCUIT_OPTIONS:
                self._send(f"set {option}={value}")
            elif option == "datapath":
                folder = locate(unquoted(value), self._folder)
                if folder.is_dir():
                    self._folder = folder

    def _include(self, name: str) -> None:
        path = locate(name, self._folder)
        if not path.is_file():
            path = locate(name + ".dss", self._folder)
        if not path.is_file():
            raise ScriptError(f"there is no file '{name}' in {self._folder}")
        if path.resolve() in self._open_files:
            raise ScriptError(f"'{name}' redirects to itself")
        self._files_read += 1
        if self._files_read > _MOST_FILES or len(self._open_files) > _DEEPEST_REDIRECT:
            raise ScriptError("there are too many redirects")
        data = read_bytes(path)
        text = decode(data, path, self._encoding, keeps_zeros=True) if data.strip() else ""
        self.run(text, path)

    def _edit(self, command: str, target: str, parameters: list[Parameter]) -> None:
        """Run `new`, `edit` or `batchedit`. A target without a class has that of the active element."""
        if "." in target:
            kind, _, name = target.partition(".")
        else:
            kind = self._active_element.partition(".")[0]
            name = target
        kind = kind.lower()
        is_known = kind == "circuit" or kind in self._vocabulary.classes
        if not name or '"' in name or not is_known:
            raise ScriptError(f"'{target[:QUOTED_LENGTH]}' names no OpenDSS element, as Line.L1 would")

        full_name = f"{kind}.{name}"
        self._active_element = full_name
        if kind == "circuit":  # its properties are those of its source
            kind = "vsource"
            self._active_element = "vsource.source"
        target = full_name if command == "new" else self._active_element
        self._send(f'{command} "{target}" {join_parameters(self._safe_properties(kind, parameters))}')

    def _safe_properties(self, kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        """Yield the properties under their full names, without those that write files. Refuse a program."""
        names = self._vocabulary.properties_of(kind)
        position = -1
        for given, value in parameters:
            # A value without a name goes to the property after the last one.
            position = names.index(spelt_out(given, names, f"{kind} property")) if given else position + 1
            if position >= len(names):
                raise ScriptError(f"the value {value[:QUOTED_LENGTH]} belongs to no property")
            name = names[position]
            if name in _PROGRAM_PROPERTIES:
                if unquoted(value).lower() not in ("", "none"):
                    raise ScriptError(f"{self._active_element} loads a program ({name}), which Tieline does not run")
            elif not _may_write_a_file(kind, name, value):
                yield Parameter(name, self._with_full_paths(name, value))

    def _with_full_paths(self, name: str, value: str) -> str:
        """Return a property's value with its data files located, since the engine does not know our folder."""
        if name.endswith("file"):
            return self._data_file(value)
        if not is_quoted(value) or not _DATA_FILE.search(value):
            return value
        inner = _DATA_FILE.sub(lambda match: f"{match['key']}={self._data_file(match['name'])}", unquoted(value))
        if "}" in inner:
            raise ScriptError("a data file's path cannot hold '}'")
        return "{" + inner + "}"

    def _data_file(self, value: str) -> str:
        path = locate(unquoted(value), self._folder)
        if '"' in str(path) or not path.is_file():
            raise ScriptError(f"there is no file '{unquoted(value)}' in {self._folder}")
        return f'"{path}"'


def _may_write_a_file(kind: str, name: str, value: str) -> bool:
    if name == "action" and kind in _SAVING_CLASSES:
        is_normalize = unquoted(value).lower().startswith("n")
        return not is_normalize
    return name == "debugtrace"
