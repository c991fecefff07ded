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
"""In bytes. A file is read whole, so this documented limit bounds the memory that it can take."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, because its little-endian mark begins with that of UTF-16."""
_SAMPLE_BYTES = 400
"""UTF-16 without a mark is recognised from so many bytes at the start."""
_UTF16_SHARE_OF_ZEROS = 0.25
"""Half the bytes of Latin text in UTF-16 are zero, and none in other encodings. This lies midway."""
_ESCAPED_BYTES_START = 0xDC00
"""Python's "surrogateescape" turns a byte that it cannot decode into this code point plus the byte."""


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, for a block or as a decorator.

    A reader makes a list for each row and no cycles, so the collector would only scan those lists again and again.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or raise FileError if it is missing, unreadable or larger than `LARGEST_FILE`."""
    too_large = FileError(path, [("", f"the file is larger than the limit of {LARGEST_FILE >> 20} MiB")])
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise too_large
        with path.open("rb") as file:
            # A pipe or a device does not state its size, and may never end.
            data = file.read() if path.is_file() else file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        raise FileError(path, [("", "there is no such file")]) from None
    except OSError as error:
        raise FileError(path, [("", f"cannot read it: {error.strerror}")]) from None
    if len(data) > LARGEST_FILE:
        raise too_large
    return data


def decode(data: bytes, path: object, encoding: str | None = None) -> str:
    """Give a file's text, with every line ending in a plain line feed. An empty or a binary file is refused.

    A byte-order mark decides the encoding, and otherwise `encoding` does. With neither, the file is read as UTF-16 or
    UTF-8 if it is that, and else as Windows-1252. `path` serves only the messages.
    """
    text, _ = decode_or_guess(data, path, encoding)
    return text


def decode_or_guess(data: bytes, path: object, encoding: str | None = None) -> tuple[str, bool]:
    """Give the text as `decode` does, and whether its code page had to be guessed."""
    encoding = _evident_encoding(data, encoding)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding '{encoding}'") from None
    except UnicodeError as error:
        if encoding:
            raise FileError(path, [("", f"it is not {encoding} text: {error}")]) from None
        text = _decode_as_western(data)
        guessed = True
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    text = text.lstrip("\ufeff")
    if "\0" in text:
        raise FileError(path, [("", "it is not a text file")])
    if not text.strip():
        raise FileError(path, [("", "the file is empty")])
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text, guessed


def _evident_encoding(data: bytes, named: str | None) -> str | None:
    """Give the encoding that a mark, the user or a pattern of zero bytes shows, in that order."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if named is None and sample.count(0) > _UTF16_SHARE_OF_ZEROS * len(sample):
        zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    return named


def _decode_as_western(data: bytes) -> str:
    """Decode as Windows-1252, unless the file is UTF-8 with a few such bytes pasted in."""
    text = data.decode("utf-8", errors="surrogateescape")
    stray_bytes = len(data) - len(text.encode(errors="ignore"))
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    valid_beyond_ascii = beyond_ascii - stray_bytes
    # Text in a code page seldom forms valid UTF-8 by chance, so the majority decides.
    if valid_beyond_ascii < stray_bytes:
        return data.decode("cp1252", errors="replace")
    western = {_ESCAPED_BYTES_START + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(western)


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Write a file so that a reader, even after a crash, finds either all of the new content or none of it.

    Text is written as UTF-8, and missing folders are made. `mode` gives the permissions before the umask.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
        with os.fdopen(descriptor, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if temporary.parent.is_dir():
            temporary.unlink(missing_ok=True)
        raise FileError(path, [("", f"cannot write it: {error.strerror}")]) from None
