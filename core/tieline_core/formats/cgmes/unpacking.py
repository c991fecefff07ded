"""The files of a model, taken out of folders, zips and zips within zips.

Everything is listed and counted against the limits before any model file is unpacked. No name from a zip is ever used
as a path.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from tieline_core.errors import FileError
from tieline_core.formats.text import LARGEST_FILE

_MODEL_SUFFIXES = {".xml": ".xml", ".rdf": ".xml", ".xiidm": ".xml", ".iidm": ".xml"}
_MODEL_SUFFIXES |= {".uct": ".uct", ".ucte": ".uct", ".rawx": ".rawx"}
"""By the ending of a file that may belong to a model: the one that stands for its kind."""
_MOST_ENTRIES = 1000
"""A model has about ten files, and all of Europe's together a few hundred."""
_DEEPEST = 3
"""So many folders or zips may lie within one another. A zip for each profile, within one zip, makes two."""
_LARGEST_INNER_ZIPS = 64 * 2**20
"""In bytes, together. They must be unpacked to be measured. XML packs to less than an eighth, so more would not fit."""
_LARGEST_DIRECTORY = 2**20
"""In bytes. A zip's list of files is read whole before they can be counted. This is ample for `_MOST_ENTRIES`."""
_TAIL_BYTES = 2**16 + 128
"""A zip's end records lie within so many bytes of its end, before a comment."""
_UNPACKED_IN_PIECES = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
"""With the other methods, Python may unpack far more at once than the zip declares."""
_BROKEN_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeDecodeError)


class ModelFile(NamedTuple):
    """One unpacked file."""

    name: str
    """Where it was, for messages. Empty if it is the very file that the user named."""
    copy: Path
    """Its suffix is .xml, .uct or .rawx."""


class _Entry(NamedTuple):
    name: str
    suffix: str
    open: Callable[[], IO[bytes]]


def unpacked(path: Path, scratch: Path) -> list[ModelFile]:
    """Copy the model files of a folder or a zip into the folder `scratch`, or raise FileError.

    A file that is there twice, as a boundary set often is, is given once.
    """
    files: dict[bytes, ModelFile] = {}
    with contextlib.ExitStack() as stack:
        inventory = _Inventory(path, stack)
        with inventory.reading(""):
            if path.is_dir():
                inventory.add_folder(path, "", depth=1)
            else:
                inventory.add_zip(stack.enter_context(path.open("rb")), "", depth=1)
        for number, entry in enumerate(inventory.entries):
            copy = scratch / f"{number}{entry.suffix}"
            with inventory.reading(entry.name), entry.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            with copy.open("rb") as written:
                files.setdefault(hashlib.file_digest(written, "sha256").digest(), ModelFile(entry.name, copy))
    return list(files.values())


class _Inventory:
    """Lists the model files, and refuses as soon as a limit is passed."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self.entries: list[_Entry] = []
        self._path = path
        self._stack = stack
        self._count = 0
        self._model_bytes = 0
        self._zip_bytes = 0

    @contextlib.contextmanager
    def reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except _BROKEN_ZIP as error:
            raise self._fault(name, f"the zip is damaged or cut short: {error}") from None
        except OSError as error:
            raise self._fault(name, f"cannot read it: {error.strerror}") from None

    def add_folder(self, folder: Path, name: str, depth: int) -> None:
        self._require_depth(name, depth)
        children = []
        with os.scandir(folder) as found:
            for entry in found:
                self._count_one()
                children.append(Path(entry.path))
        for child in sorted(children):
            inner = str(PurePosixPath(name, child.name))
            if child.is_dir() and not _is_hidden(inner):
                self.add_folder(child, inner, depth + 1)
            elif child.is_file():
                self._add_file(inner, child.stat().st_size, partial(_opened, child), depth)

    def add_zip(self, file: IO[bytes], name: str, depth: int) -> None:
        self._require_depth(name, depth)
        if _directory_size(file) > _LARGEST_DIRECTORY:
            raise self._fault(name, f"it holds more than the limit of {_MOST_ENTRIES} files")
        archive = self._stack.enter_context(zipfile.ZipFile(file))
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            self._count_one()
            inner = f"{name}/{member.filename}" if name else member.filename
            self._add_file(inner, member.file_size, partial(self._opened_member, archive, member, inner), depth)

    def _opened_member(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> IO[bytes]:
        if member.flag_bits & 1:
            raise self._fault(name, "it has a password. Unpack the zip, and name the folder")
        if member.compress_type not in _UNPACKED_IN_PIECES:
            raise self._fault(name, "it is not packed with the usual Deflate. Unpack the zip, and name the folder")
        return archive.open(member)

    def _add_file(self, name: str, size: int, opener: Callable[[], IO[bytes]], depth: int) -> None:
        suffix = PurePosixPath(name).suffix.lower()
        if _is_hidden(name) or name.endswith("/"):
            return
        if suffix in _MODEL_SUFFIXES:
            self._model_bytes += size
            if self._model_bytes > LARGEST_FILE:
                raise self._fault(name, f"unpacked, the model is larger than the limit of {LARGEST_FILE >> 20} MiB")
            self.entries.append(_Entry(name, _MODEL_SUFFIXES[suffix], opener))
        elif suffix == ".zip":
            self._zip_bytes += size
            if self._zip_bytes > _LARGEST_INNER_ZIPS:
                raise self._fault(name, f"the inner zips are larger than the limit of {_LARGEST_INNER_ZIPS >> 20} MiB")
            copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            with self.reading(name), opener() as source:
                shutil.copyfileobj(source, copy)
                self.add_zip(copy, name, depth + 1)

    def _count_one(self) -> None:
        self._count += 1
        if self._count > _MOST_ENTRIES:
            raise self._fault("", f"it holds more than the limit of {_MOST_ENTRIES} files")

    def _require_depth(self, name: str, depth: int) -> None:
        if depth > _DEEPEST:
            raise self._fault(name, f"more than the limit of {_DEEPEST} folders or zips lie within one another")

    def _fault(self, name: str, cause: str) -> FileError:
        return FileError(self._path, [(name, cause)])


def _opened(path: Path) -> IO[bytes]:
    return path.open("rb")


def _is_hidden(name: str) -> bool:
    """Whether it is one of the files that a system puts beside the user's, as macOS does in every zip."""
    return any(part.startswith((".", "__MACOSX")) and part != ".." for part in PurePosixPath(name).parts)


def _directory_size(file: IO[bytes]) -> int:
    """The size of a zip's list of files, as its end record states it, or 0 if there is no such record."""
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    tail = file.read()
    end = tail.rfind(b"PK\x05\x06")
    if end < 0:
        return 0
    # A large zip has a second record of 56 bytes, and a pointer of 20 to it, just before the first.
    large = end - 76
    if large >= 0 and tail.startswith(b"PK\x06\x06", large):
        return int.from_bytes(tail[large + 40 : large + 48], "little")
    return int.from_bytes(tail[end + 12 : end + 16], "little")
