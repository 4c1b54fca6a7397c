"""Find the files that a feeder names, though it was written on another machine."""

import unicodedata
from collections.abc import Callable
from pathlib import Path, PureWindowsPath

from cosim.errors import some


def find_file(folder: Path, written: str) -> Path | None:
    """The file that Windows would open for this path."""
    return _find(folder, written, Path.is_file) or _find(folder, written + ".dss", Path.is_file)


def find_folder(folder: Path, written: str) -> Path | None:
    return _find(folder, written, Path.is_dir)


def find_moved(folder: Path, written: str) -> Path | None:
    """For a full path on its author's machine: the longest end of it that leads to a file here."""
    path = PureWindowsPath(written)
    ends = ("/".join(path.parts[first:]) for first in range(1, len(path.parts)))
    return (
        next(filter(None, (find_file(folder, end) for end in ends)), None) if path.anchor else None
    )


def _find(path: Path, written: str, is_wanted: Callable[[Path], bool]) -> Path | None:
    try:
        for part in Path(written.replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                alike = [e.name for e in path.iterdir() if _folded(e.name) == _folded(part)]
                if len(alike) > 1:
                    raise ValueError(f"'{part}' could be {some(sorted(alike))}")
                part = alike[0] if alike else part
            path = path / part
        return path if is_wanted(path) else None
    except OSError as error:
        raise ValueError(f"'{written}' cannot be looked for: {error.strerror}") from None


def _folded(name: str) -> str:
    """One spelling for any letter case, for macOS's accents, and for those of an old archive."""
    try:
        name.encode()
    except UnicodeEncodeError:
        name = name.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", name).casefold()
