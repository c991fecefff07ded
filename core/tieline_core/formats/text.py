"""Files as bytes and as text: size limits, encodings, and writing that is all or nothing."""

from __future__ import annotations

import codecs
import contextlib
import gc
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from tieline_core.errors import FileError, InputError

LARGEST_FILE = 512 * 2**20
"""In bytes. A file is read whole, so this documented limit bounds the memory that it can take."""
CHUNK_BYTES = 4 * 2**20
"""So much of a file is held at a time while it is checked against the limits."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""UTF-32 comes first, because its little-endian mark begins with that of UTF-16."""
_SAMPLE_BYTES = 400
"""UTF-16 and UTF-32 without a mark are recognised from so many bytes at the start."""
_UTF16_SHARE_OF_ZEROS = 0.25
"""Half the bytes of Latin text in UTF-16 are zero, and none in other encodings. This lies midway."""
_ESCAPED_BYTES_START = 0xDC00
"""Python's "surrogateescape" turns a byte that it cannot decode into this code point plus the byte."""
_UNDECODED = re.compile("[\udc80-\udcff]+")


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


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file so that it can be read more than once. Raise FileError if it is unreadable or too large."""
    try:
        with path.open("rb") as file:
            if path.is_file():
                _require_size(path, path.stat().st_size)
                yield file
                return
            # A pipe or a device does not state its size, and may never end. So it is measured on disk, not in memory.
            with tempfile.TemporaryFile() as copy:
                while chunk := file.read(CHUNK_BYTES):
                    copy.write(chunk)
                    _require_size(path, copy.tell())
                copy.seek(0)
                yield copy
    except FileNotFoundError:
        raise FileError(path, [("", "there is no such file")]) from None
    except OSError as error:
        raise FileError(path, [("", f"cannot read it: {error.strerror}")]) from None


def _require_size(path: Path, size: int) -> None:
    if size > LARGEST_FILE:
        raise FileError(path, [("", f"the file is larger than the limit of {LARGEST_FILE >> 20} MiB")])


def read_bytes(path: Path) -> bytes:
    """Read a whole file, or raise FileError if it is missing, unreadable or larger than `LARGEST_FILE`."""
    with opened(path) as file:
        return file.read()


def decode(data: bytes, path: object, encoding: str | None = None, *, keeps_zeros: bool = False) -> str:
    """Give a file's text, with every line ending in a plain line feed. An empty or a binary file is refused.

    What the file shows of its encoding decides, and otherwise `encoding` does. With neither, the file is read as UTF-8
    if it is that, and else as Windows-1252. `path` serves only the messages. `keeps_zeros` is for a format in whose
    text a zero byte may stand.
    """
    text, _ = decode_or_guess(data, path, encoding, keeps_zeros=keeps_zeros)
    return text


def decode_or_guess(
    data: bytes, path: object, encoding: str | None = None, *, keeps_zeros: bool = False
) -> tuple[str, bool]:
    """Give the text as `decode` does, and whether its code page had to be guessed."""
    encoding = evident_encoding(data, encoding)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise FileError(path, [("", f"it is not {encoding} text: {error}")]) from None
        text = _decode_as_western(data)
        guessed = True
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    text = text.lstrip("\ufeff")
    if "\0" in text and not keeps_zeros:
        raise FileError(path, [("", "it is not a text file")])
    if not text.strip():
        raise FileError(path, [("", "the file is empty")])
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text, guessed


def codec_name(encoding: str) -> str:
    """Give Python's name for an encoding of text, or raise InputError if there is none."""
    try:
        "text".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"there is no encoding '{encoding}'") from None
    return codecs.lookup(encoding).name


def evident_encoding(data: bytes, named: str | None) -> str | None:
    """Give the encoding that a mark, the file's zero bytes, its being JSON or the user shows, in that order.

    One `--encoding` stands for all files of a command, so it gives way where a file cannot be in it.
    """
    is_named_wide = named is not None and codec_name(named).startswith(("utf-16", "utf-32"))
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if sample.count(0) > _UTF16_SHARE_OF_ZEROS * len(sample):
        return _wide_encoding(sample)
    if is_named_wide and b"\0" not in data:
        return None  # every comma, digit and line end would have one
    if named is not None and sample.lstrip().startswith(b"{") and _is_utf8(data):
        return "utf-8"  # as JSON's standard demands
    return named


def _wide_encoding(sample: bytes) -> str:
    """Tell the width and the byte order from where the zeros stand. In UTF-32 every fourth byte is one."""
    if not any(sample[3::4]) and sample[2::4].count(0) > len(sample[2::4]) / 2:
        return "utf-32-le"
    if not any(sample[::4]) and sample[1::4].count(0) > len(sample[1::4]) / 2:
        return "utf-32-be"
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeError:
        return False
    return True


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


def readable(text: str) -> str:
    """Mend text that has a file's name in it, whose bytes the locale could not decode."""
    return _UNDECODED.sub(lambda found: _decode_as_western(found[0].encode(errors="surrogateescape")), text)


def marked_as_utf8(text: str, encoding: str | None) -> str:
    """Give text that is read back as UTF-8 even though its reader is told of this other encoding."""
    return text if encoding is None or text.isascii() else f"\ufeff{text}"


def write_atomically(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """Write a file so that a reader, even after a crash, finds either all of the new content or none of it.

    Text is written as UTF-8, and missing folders are made. `mode` gives the permissions before the umask.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
        with os.fdopen(descriptor, "wb") as file:
            file.write(readable(content).encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if temporary.parent.is_dir():
            temporary.unlink(missing_ok=True)
        raise FileError(path, [("", f"cannot write it: {error.strerror}")]) from None
