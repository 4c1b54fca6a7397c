"""A feeder's files, flattened into the commands that build its circuit.

We follow `Redirect` ourselves. That lets us find files whatever their letter case, leave out
lines that display or save results, and name the user's file and line when the engine objects.
"""

import hashlib
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cosim.errors import InputError, nearest, some
from cosim.opendss.engine import command_names, option_names
from cosim.opendss.syntax import Argument, arguments, expand, quote, statements
from cosim.tables.text import decode, read_bytes

SOLVE = "solve"

# Commands that shape the circuit. The rest display, save, analyse or step through time.
_BUILDING = frozenset(
    {
        *("new", "edit", "more", "m", "~", "select", "enable", "disable", "open", "close"),
        *("batchedit", "var", "calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses"),
        *("allocateloads", "makeposseq", "reduce", "remove", "reconductor", "setloadandgenkv"),
        *("setbusxy", "interpolate", "buildy"),
    }
)
# Options that start a time series, write files or belong to the desktop program.
_DROPPED_OPTIONS = frozenset(
    {
        *("mode", "number", "stepsize", "h", "hour", "sec", "time", "random", "loadshapeclass"),
        *("editor", "demandinterval", "diverbose", "log", "recorder", "querylog", "tracecontrol"),
        *("overloadreport", "voltexceptionreport", "showexport", "showreports", "registryupdate"),
        *("dssvisualizationtool", "activeactor", "cpu", "parallel", "concatenatereports"),
    }
)
_DATA_FILE = re.compile(r"""\s*(?:sng|dbl)?file\s*=\s*("[^"]*"|'[^']*'|[^\s,]+)""", re.IGNORECASE)
_FILE_PROPERTIES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")


class Command(NamedTuple):
    text: str
    file: str
    line: int


@dataclass(frozen=True, eq=False)
class Script:
    """A master file with at most one case on top. Small enough to send to a worker."""

    name: str
    commands: tuple[Command, ...]
    base_frequency_hz: float
    coordinates: dict[str, tuple[float, float]]
    checksum: str
    notes: tuple[str, ...]


def read_script(master: Path, case: Path | None = None) -> Script:
    reader = _Reader()
    for path in filter(None, (master, case)):
        reader.read(path)
    if not reader.has_circuit:
        raise InputError(f"{master} defines no circuit. Give the file that has 'New Circuit'.")
    name = f"{master} with {case.name}" if case else str(master)
    return Script(
        name,
        tuple(reader.commands),
        reader.frequency_hz,
        reader.coordinates,
        reader.digest.hexdigest(),
        reader.summary(),
    )


def find_file(folder: Path, written: str) -> Path | None:
    """The file that Windows would open for this path."""
    for candidate in (written, written + ".dss"):
        path = folder
        for part in Path(candidate.replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                alike = [entry for entry in path.iterdir() if entry.name.lower() == part.lower()]
                if len(alike) > 1:
                    raise ValueError(f"'{part}' could be {some(sorted(e.name for e in alike))}")
                part = alike[0].name if alike else part
            path = path / part
        if path.is_file():
            return path
    return None


@dataclass
class _Reader:
    commands: list[Command] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    frequency_hz: float = 60.0
    has_circuit: bool = False
    digest: "hashlib._Hash" = field(default_factory=hashlib.sha256)
    notes: list[str] = field(default_factory=list)
    renamed: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    open_files: list[Path] = field(default_factory=list)
    folder: Path = Path()

    def read(self, path: Path) -> None:
        self.open_files.append(path.resolve())
        self.folder = path.parent
        for number, line in statements(decode(self._content(path))):
            try:
                self._interpret(Command(line, str(path), number))
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}.") from None
        self.open_files.pop()

    def summary(self) -> tuple[str, ...]:
        notes = list(self.notes)
        if self.renamed:
            notes.append(f"Found under another letter case: {some(dict.fromkeys(self.renamed))}.")
        if self.skipped:
            notes.append(f"Left out, as they do not build the circuit: {some(self.skipped)}.")
        return tuple(notes)

    def _content(self, path: Path) -> bytes:
        data = read_bytes(path)
        self.digest.update(data)
        return data

    def _interpret(self, command: Command) -> None:
        words = arguments(command.text)
        first = next(words, None)
        if first is None:
            return
        verb = "edit" if first.name else expand(first.value, command_names())
        if verb in _BUILDING or verb not in command_names():
            if verb == "new" and not self.has_circuit:
                self.has_circuit = any(w.value.lower().startswith("circuit.") for w in words)
            self._add_with_data_files(command)
        elif verb in ("redirect", "compile"):
            self._include(self._find(next(words, first).value), keep_folder=verb == "compile")
        elif verb in ("buscoords", "latlongcoords"):
            self._read_coordinates(next(words, first).value, swap=verb == "latlongcoords")
        elif verb in ("set", "solve"):
            self._set(command, list(words))
            if verb == "solve":
                self.commands.append(command._replace(text=SOLVE))
        elif verb == "cd":
            self._change_folder(next(words, first).value)
        elif verb in ("clear", "clearall"):
            if self.has_circuit:
                self.notes.append(f"{command.file}: 'Clear' on line {command.line} starts afresh.")
            self.commands.clear()
            self.has_circuit = False
        else:
            self.skipped[verb] += 1

    def _find(self, written: str) -> Path:
        path = find_file(self.folder, written)
        name = Path(written.replace("\\", "/")).name
        if path is None:
            hint = nearest(name, (entry.name for entry in self.folder.glob("*"))).rstrip("?")
            raise ValueError(f"there is no file '{written}' in {self.folder}{hint and '.' + hint}")
        if path.name not in (name, name + ".dss"):
            self.renamed.append(name)
        return path

    def _include(self, path: Path, keep_folder: bool) -> None:
        if path.resolve() in self.open_files:
            raise ValueError(f"{path.name} is already being read, so the files redirect in a loop")
        folder = self.folder
        self.read(path)
        self.folder = path.parent if keep_folder else folder

    def _change_folder(self, written: str) -> None:
        folder = self.folder / written.replace("\\", "/")
        if folder.is_dir():
            self.folder = folder
        else:
            self.notes.append(f"The folder {written} is not here, so {self.folder} is used.")

    def _set(self, command: Command, options: list[Argument]) -> None:
        kept = []
        names = option_names()
        name = ""
        for option in options:
            following = names[(names.index(name) + 1) % len(names)] if name in names else names[0]
            name = expand(option.name, names) if option.name else following
            if name == "datapath":
                self._change_folder(option.value)
            elif name in _DROPPED_OPTIONS:
                self.skipped[f"set {name}"] += 1
            elif name == "defaultbasefrequency":
                self._set_frequency(option.value)
            else:
                kept.append(f"{name}={option.raw}")
        if kept:
            self._add_with_data_files(command._replace(text=" ".join(["set", *kept])))

    def _set_frequency(self, written: str) -> None:
        try:
            frequency_hz = float(written)
        except ValueError:
            raise ValueError(f"the base frequency '{written}' is not a number") from None
        if self.has_circuit and frequency_hz != self.frequency_hz:
            self.notes.append(f"{written} Hz is set after 'New Circuit'; it is applied before.")
        self.frequency_hz = frequency_hz

    def _add_with_data_files(self, command: Command) -> None:
        text = command.text
        if "file" in text.lower():
            for word in reversed(list(arguments(text))):
                end = word.start + len(word.raw)
                text = text[: word.start] + self._located(word) + text[end:]
        if text != command.text:
            self.commands.append(command._replace(text=f"cd {quote(str(self.folder.resolve()))}"))
        self.commands.append(command._replace(text=text))

    def _located(self, word: Argument) -> str:
        """The argument, with any data file in it spelt as it is on disk."""
        if word.name.rpartition(".")[2] in _FILE_PROPERTIES:
            return quote(self._data_path(word.value))
        if inner := _DATA_FILE.match(word.value):
            path = quote(self._data_path(inner[1].strip("\"'")))
            return quote(word.value[: inner.start(1)] + path + word.value[inner.end(1) :], "\"'")
        return word.raw

    def _data_path(self, written: str) -> str:
        path = self._find(written)
        self._content(path)
        if path.is_relative_to(self.folder):
            return os.curdir + os.sep + str(path.relative_to(self.folder))
        return str(path.resolve())

    def _read_coordinates(self, written: str, swap: bool) -> None:
        if find_file(self.folder, written) is None:
            self.notes.append(f"The bus coordinates in {written} are missing; none are used.")
            return
        for _, line in statements(decode(self._content(self._find(written)))):
            with suppress(ValueError):
                bus, x, y = re.split(r"[\s,;]+", line.replace('"', ""))[:3]
                x, y = (y, x) if swap else (x, y)
                self.coordinates[bus.lower()] = (float(x), float(y))
