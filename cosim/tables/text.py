"""Bytes on disk to text, whichever program saved them."""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from cosim import limits
from cosim.errors import InputError, nearest, some

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content, or an error that says why it cannot be had."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file inside it.")
    try:
        limits.FILE_BYTES.check(path.stat().st_size, str(path))
        with path.open("rb") as file:
            # A pipe or a device states no size.
            data = file.read() if path.is_file() else file.read(limits.FILE_BYTES.most + 1)
        limits.FILE_BYTES.check(len(data), str(path))
        return data
    except FileNotFoundError:
        siblings = [entry.name for entry in path.parent.glob("*")]
        raise InputError(f"{path}: no such file.{nearest(path.name, siblings)}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def unpacked(data: bytes, name: str) -> bytes:
    """What a gzip file holds, or a zip file of one table. Anything else stays as it is."""
    try:
        if data.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(data)) as file:
                data = file.read(limits.FILE_BYTES.most + 1)
        elif data.startswith(b"PK\x03\x04") and name.lower().endswith(".zip"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                members = [
                    each for each in archive.namelist() if not re.search(r"/$|^__MACOSX/", each)
                ]
                if len(members) != 1:
                    found = f"It has {some(members)}." if members else "It is empty."
                    raise InputError(f"{name} must hold one file. {found}")
                with archive.open(members[0]) as member:
                    data = member.read(limits.FILE_BYTES.most + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be unpacked ({error}).") from None
    limits.FILE_BYTES.check(len(data), name)
    return data


def is_ordinary(path: Path) -> bool:
    """Whether it is a file that can be read more than once, and is within the limit."""
    try:
        return (
            path.is_file()
            and os.access(path, os.R_OK)
            and path.stat().st_size <= limits.FILE_BYTES.most
        )
    except OSError:
        return False


def decode(data: bytes) -> str:
    """Text with Unix line ends, composed accents and no byte-order mark."""
    text = data.decode(_encoding(data), errors="replace")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text.replace("\r", "\n").rstrip("\x1a\x00"))


def code_page(data: bytes) -> str | None:
    """The legacy encoding that `decode` takes the bytes to be in, if they are not Unicode."""
    encoding = _encoding(data)
    return None if encoding.startswith("utf") else encoding


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # Detection is unreliable on the odd accent, but sound on whole words of another script.
        guess = from_bytes(data).best() if re.search(rb"[\x80-\xff]{4}", data) else None
        return guess.encoding if guess else "cp1252"
    return "utf-8"
