"""Files as bytes and as text: size limits, encodings, and writing that is all or nothing."""

from __future__ import annotations

import codecs
import contextlib
import gc
import os
import re
from collections.abc import Iterator
from pathlib import Path

from tieline_core.errors import FileError, InputError

LARGEST_FILE = 512 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """A reader makes a list for each row and no cycles, so the garbage collector would only scan them repeatedly."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_bytes(path: Path) -> bytes:
    too_large = FileError(path, [("", f"the file is larger than the limit of {LARGEST_FILE >> 20} MiB")])
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise too_large
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        raise FileError(path, [("", "there is no such file")]) from None
    except OSError as error:
        raise FileError(path, [("", f"cannot read it: {error.strerror}")]) from None
    if len(data) > LARGEST_FILE:
        raise too_large
    return data


def decode(data: bytes, path: object, encoding: str | None = None) -> str:
    """By its byte-order mark, else as UTF-16 or UTF-8 if it is, else as Windows-1252. Lines end in \\n."""
    return decode_or_guess(data, path, encoding)[0]


def decode_or_guess(data: bytes, path: object, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    guessed = False
    head = data[:400]
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding '{encoding}'") from None
    except UnicodeError as error:
        if encoding:
            raise FileError(path, [("", f"it is not {encoding} text: {error}")]) from None
        text, guessed = _western(data), True
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise FileError(path, [("", "it is not a text file")])
    if not text.strip():
        raise FileError(path, [("", "the file is empty")])
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, guessed


def _western(data: bytes) -> str:
    """Windows-1252, unless the file is UTF-8 with a few such bytes pasted in."""
    text = data.decode("utf-8", errors="surrogateescape")
    strays = len(data) - len(text.encode(errors="ignore"))
    if len(text) - len(text.encode("ascii", errors="ignore")) < 2 * strays:
        return data.decode("cp1252", errors="replace")
    return text.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)})


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if temporary.parent.is_dir():
            temporary.unlink(missing_ok=True)
        raise FileError(path, [("", f"cannot write it: {error.strerror}")]) from None
