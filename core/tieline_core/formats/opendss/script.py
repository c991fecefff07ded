"""OpenDSS scripts, fed to the engine one command at a time.

The engine never opens a script itself. It gets only the commands that build a circuit, with every name spelt out,
so that a file can neither write files nor run programs.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tieline_core.errors import FileError, import_extra
from tieline_core.formats.text import decode, read_bytes

Parameter = tuple[str, str]
"""A name, empty where the position gives it, and a value with its quotes."""

_MOST_FILES = 20_000
_TOKEN = re.compile(
    r"""(?P<comment>!|//)|(?P<equals>=)|"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+"""
)
_CLOSERS = dict(zip("\"'([{", "\"')]}", strict=True))
_DATA_FILE = re.compile(r"""\b((?:sng|dbl)?file)\s*=\s*("[^"]*"|'[^']*'|[^\s,]+)""", re.IGNORECASE)
_BUILDING = {
    "enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "buildy", "makebuslist", "reprocessbuses",
    "allocateloads", "setloadandgenkv", "remove", "init",
}  # fmt: skip
_RESHAPING = {"makeposseq", "reduce", "rephase", "reconductor", "distribute", "obfuscate"}
_OPTIONS = {
    "frequency", "basefrequency", "defaultbasefrequency", "voltagebases", "loadmodel", "loadmult", "genmult", "year",
    "%growth", "algorithm", "controlmode", "maxcontroliter", "earthmodel", "allocationfactors", "cfactors",
    "numallociterations", "cktmodel", "longlinecorrection", "allowduplicates",
}  # fmt: skip
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}
_SAVING_CLASSES = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}


class _ScriptError(Exception):
    """A fault in the present line."""


@contextlib.contextmanager
def circuit(text: str, path: Path, encoding: str | None = None) -> Iterator[Any]:
    """An engine of its own that holds the script's circuit."""
    module = import_extra("opendssdirect", "opendss", "Reading an OpenDSS file")
    # This switch is shared by all engines, and a new one would move the process to its own folder.
    was_allowed = module.Basic.AllowChangeDir()
    module.Basic.AllowChangeDir(False)
    engine, scratch = module.NewContext(), module.NewContext()
    try:
        _Script(engine, scratch, encoding).run(text, path)
        if not engine.Basic.NumCircuits():
            raise FileError(path, [("", "it defines no circuit: give the master file, which has 'New Circuit'")])
        yield engine
    except module.DSSException as error:
        raise FileError(path, [("", _complaint(error))]) from None
    finally:
        engine.Basic.ClearAll()
        scratch.Basic.ClearAll()
        module.Basic.AllowChangeDir(was_allowed)


def _complaint(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())


def _parameters(line: str) -> list[Parameter]:
    found: list[Parameter] = []
    name = ""
    for token in _TOKEN.finditer(line):
        if token["comment"]:
            break
        if token["equals"]:
            name = found.pop()[1].lower() if found else ""
        else:
            value, closer = token[0], _CLOSERS.get(token[0][0], "")
            found.append((name, value if len(value) > 1 and value.endswith(closer) else value + closer))
            name = ""
    return found


def _bare(value: str) -> str:
    return value[1:-1].strip() if value[0] in _CLOSERS else value


def _spelt_out(word: str, names: list[str], noun: str) -> str:
    """As in OpenDSS, a short form means the first name that starts with it."""
    name = word if word in names else next((name for name in names if word and name.startswith(word)), None)
    if name is None:
        raise _ScriptError(f"OpenDSS has no {noun} '{word[:60]}'")
    return name


def _joined(parameters: Iterable[Parameter]) -> str:
    return " ".join(f"{name}={value}" if name else value for name, value in parameters)


def _located(name: str, folder: Path) -> Path:
    """Most scripts come from Windows, where letter case does not count."""
    found = folder
    for step in Path(name.replace("\\", "/")).parts:
        alike = []
        with contextlib.suppress(OSError):
            if not (found / step).exists():
                alike = sorted(entry.name for entry in found.iterdir() if entry.name.casefold() == step.casefold())
        if len(alike) > 1:
            raise _ScriptError(f"'{name}' could mean {' or '.join(alike)}")
        found /= alike[0] if alike else step
    return found


class _Script:
    def __init__(self, engine: Any, scratch: Any, encoding: str | None) -> None:
        self._engine, self._scratch, self._encoding = engine, scratch, encoding
        listed = engine.Executive
        self._commands = [listed.Command(at + 1).lower() for at in range(listed.NumCommands())]
        self._options = [listed.Option(at + 1).lower() for at in range(listed.NumOptions())]
        self._classes = [name.lower() for name in engine.Basic.Classes()]
        self._properties: dict[str, list[str]] = {}
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._files = 0
        self._folder = Path()
        self._active = ""
        scratch.Text.Command("new circuit.scratch")
        # The default outlives an engine.
        engine.Text.Command("set defaultbasefrequency=60")

    def run(self, text: str, path: Path) -> None:
        self._open.append(path.resolve())
        self._folder, in_comment = path.absolute().parent, False
        for number, line in enumerate(text.split("\n"), 1):
            if in_comment or line.lstrip().startswith("/*"):
                in_comment = "*/" not in line
                continue
            try:
                if parameters := _parameters(re.sub(r"^\s*~", "~ ", line)):
                    self._obey(parameters)
            except (_ScriptError, OSError) as error:
                raise FileError(path, [(f"line {number}", str(error))]) from None
            except self._engine.DSSException as error:
                raise FileError(path, [(f"line {number}", _complaint(error))]) from None
        self._open.pop()

    def _obey(self, parameters: list[Parameter]) -> None:
        (name, word), *rest = [(name, self._substituted(value)) for name, value in parameters]
        if name:  # line.l1.length=2
            target, _, name = name.rpartition(".")
            self._edit("edit", target or self._active, [(name, word), *rest])
            return
        command = _spelt_out(_bare(word).lower(), self._commands, "command")
        if command in ("new", "edit", "batchedit", "select", "redirect", "compile", "cd") and not rest:
            raise _ScriptError(f"{command} needs a name")
        if command in ("new", "edit", "batchedit"):
            self._edit(command, _bare(rest[0][1]), rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("edit", self._active, rest)
        elif command == "select":
            self._active = _bare(rest[0][1])
        elif command in ("redirect", "compile"):
            self._include(_bare(rest[0][1]), stay=command == "compile")
        elif command == "cd":
            self._folder = _located(_bare(rest[0][1]), self._folder)
        elif command == "var":
            self._variables |= {name: value for name, value in rest if name}
        elif command in ("clear", "clearall"):
            self._engine.Text.Command("clear")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                self._engine.Text.Command("solve")
        elif command in _BUILDING:
            self._engine.Text.Command(f"{command} {_joined(rest)}")
        elif command in _RESHAPING:
            raise _ScriptError(f"the command {command} is not supported: run it in OpenDSS and save the circuit")

    def _substituted(self, value: str) -> str:
        name, dot, nodes = value.partition(".")
        known = self._variables.get(name.lower())
        return value if known is None else f'"{_bare(known).replace(chr(34), "")}{dot}{nodes}"'

    def _set(self, parameters: list[Parameter]) -> None:
        for name, value in parameters:
            option = _spelt_out(name, self._options, "option") if name else ""
            if option in _OPTIONS:
                self._engine.Text.Command(f"set {option}={value}")
            elif option == "datapath" and (folder := _located(_bare(value), self._folder)).is_dir():
                self._folder = folder

    def _include(self, name: str, stay: bool) -> None:
        folder, path = self._folder, _located(name, self._folder)
        path = path if path.is_file() else _located(name + ".dss", folder)
        if not path.is_file():
            raise _ScriptError(f"there is no file '{name}' in {folder}")
        if path.resolve() in self._open:
            raise _ScriptError(f"'{name}' redirects to itself")
        self._files += 1
        if self._files > _MOST_FILES or len(self._open) > 50:
            raise _ScriptError("there are too many redirects")
        data = read_bytes(path)
        self.run(decode(data, path, self._encoding) if data.strip() else "", path)
        self._folder = self._folder if stay else folder

    def _edit(self, command: str, target: str, parameters: list[Parameter]) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active.partition(".")[0].lower(), target)
        is_circuit = kind == "circuit"
        if not name or '"' in name or not (is_circuit or kind in self._classes):
            raise _ScriptError(f"'{target[:60]}' names no OpenDSS element, as Line.L1 would")
        self._active = "vsource.source" if is_circuit else f"{kind}.{name}"
        target = f"{kind}.{name}" if command == "new" else self._active
        kept = self._harmless("vsource" if is_circuit else kind, parameters)
        self._engine.Text.Command(f'{command} "{target}" {_joined(kept)}')

    def _harmless(self, kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        names, at = self._properties_of(kind), -1
        for given, value in parameters:
            at = names.index(_spelt_out(given, names, f"{kind} property")) if given else at + 1
            if at >= len(names):
                raise _ScriptError(f"the value {value[:60]} belongs to no property")
            name = names[at]
            if name in _PROGRAMS and _bare(value).lower() not in ("", "none"):
                raise _ScriptError(f"{self._active} loads a program ({name}), which Tieline does not run")
            saves = name == "action" and kind in _SAVING_CLASSES and _bare(value)[:1].lower() != "n"
            if saves or name == "debugtrace" or name in _PROGRAMS:
                continue
            if name.endswith("file"):
                value = self._data_file(value)
            elif value[0] in _CLOSERS and _DATA_FILE.search(value):
                value = "{" + _DATA_FILE.sub(lambda m: f"{m[1]}={self._data_file(m[2])}", _bare(value)) + "}"
                if "}" in value[:-1]:
                    raise _ScriptError("a data file's path cannot hold '}'")
            yield name, value

    def _data_file(self, value: str) -> str:
        path = _located(_bare(value), self._folder)
        if '"' in str(path) or not path.is_file():
            raise _ScriptError(f"there is no file '{_bare(value)}' in {self._folder}")
        return f'"{path}"'

    def _properties_of(self, kind: str) -> list[str]:
        if kind not in self._properties:
            # A control with nothing to control is refused, but still lists its properties.
            with contextlib.suppress(self._scratch.DSSException):
                self._scratch.Text.Command(f"new {kind}.scratch")
            self._properties[kind] = [name.lower() for name in self._scratch.Element.AllPropertyNames()]
        return self._properties[kind]
