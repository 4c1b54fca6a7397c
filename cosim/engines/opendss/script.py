"""A feeder's files, flattened into the commands that build its circuit.

We follow `Redirect` ourselves. That lets us find files whatever their letter case, screen every
line, and name the user's file and line when the engine objects. The engine opens none of them.
"""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from cosim import limits
from cosim.engines.opendss import vocabulary
from cosim.engines.opendss.paths import find_file, find_folder, find_moved
from cosim.engines.opendss.screening import (
    BUILDING,
    CONSEQUENTIAL,
    DEFINING,
    SELECTING,
    STAND_INS,
    Screen,
    named,
)
from cosim.engines.opendss.syntax import Argument, arguments, expand, statements
from cosim.errors import InputError, nearest, notes_on
from cosim.tables.text import code_page, decode, read_bytes

SOLVE = "solve"

_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")
_FILE_ARRAYS = ("file", "sngfile", "dblfile")


class Command(NamedTuple):
    text: str
    file: str
    line: int


@dataclass(frozen=True, eq=False)
class Script:
    """A master file with at most one case on top: all that a worker needs, on any machine."""

    name: str
    commands: tuple[Command, ...]
    data_files: dict[str, bytes]
    """The shapes and curves that the commands read, under names of our own."""
    base_frequency_hz: float
    coordinates: dict[str, tuple[float, float]]
    checksum: str
    notes: tuple[str, ...]
    duty_steps_an_hour: int = 0
    """A run with steps this short follows any duty shape that is no finer."""

    def then(self, lines: Iterable[str], origin: str) -> "Script":
        """With some commands of our own after it. `origin` stands for their file in a message."""
        return replace(
            self, commands=(*self.commands, *(Command(each, origin, 1) for each in lines))
        )


def read_script(master: Path, case: Path | None = None) -> Script:
    reader = _Reader()
    for path in filter(None, (master, case)):
        reader.read(path)
    if not reader.screen.has_circuit:
        raise InputError(f"{master} defines no circuit. Give the file that has 'New Circuit'.")
    return Script(
        f"{master} with {case.name}" if case else str(master),
        tuple(reader.commands),
        reader.data_files,
        reader.frequency_hz,
        reader.coordinates,
        reader.digest.hexdigest(),
        reader.summary(),
    )


class _Reader:
    def __init__(self) -> None:
        self.commands: list[Command] = []
        self.data_files: dict[str, bytes] = {}
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.frequency_hz = 60.0
        self.digest = hashlib.sha256()
        self._skipped: Counter[str] = Counter()
        self.screen = Screen(self._skipped, self._locate)
        self._notes: list[str] = []
        self._repairs: dict[str, dict[str, None]] = defaultdict(dict)
        self._variables: dict[str, Argument] = {}
        self._copies: dict[tuple[Path, bool], str] = {}
        self._totals: Counter[limits.Limit] = Counter()
        self._open_files: list[Path] = []
        self._folder = Path()

    def read(self, path: Path) -> None:
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for number, line in statements(self._text(path)):
            try:
                self._count(limits.FEEDER_LINES)
                place = f"{path.name} line {number}"
                for text in self._interpret(self._words(line, place), place):
                    self.commands.append(Command(text, str(path), number))
            except ValueError as error:
                reason = str(error) + "." * (str(error)[-1] not in ".?")
                raise InputError(f"{path}, line {number}: {reason}") from None
        self._open_files.pop()

    def summary(self) -> tuple[str, ...]:
        lists: dict[str, Collection[str]] = {
            **self._repairs,
            "These commands and properties were skipped, because cosim does not need them": [
                name for name in self._skipped if name not in CONSEQUENTIAL
            ],
            "These commands were skipped, because cosim runs the time series by itself": [
                name for name in self._skipped if name in CONSEQUENTIAL
            ],
            "These line codes have more matrix rows than phases, so OpenDSS cuts them to size": (
                self.screen.oversized
            ),
            "These elements are edited but not defined, so OpenDSS ignores the edits": (
                dict.fromkeys(self.screen.missed)
            ),
        }
        return (*self._notes, *notes_on(lists))

    def _words(self, line: str, place: str) -> list[Argument]:
        words = list(arguments(line))
        kept = list(takewhile(lambda word: word.value, words))
        if any(word.value for word in words[len(kept) :]):
            finding = "These lines have an empty value, and OpenDSS ignores everything after it"
            self._repairs[finding][place] = None
        return [self._with_variable(word) for word in kept] if "@" in line else kept

    def _with_variable(self, word: Argument) -> Argument:
        name, *rest = re.split(r"(?=[.^])", word.value, maxsplit=1)
        known = self._variables.get(name.lower())
        if known is None:
            return word
        return Argument(word.name, known.value + "".join(rest), word.opening or known.opening)

    def _interpret(self, words: list[Argument], place: str) -> list[str]:
        """The commands that the engine gets for one line."""
        if not words:
            return []
        if words[0].name:
            return [_folded(self.screen.assign(words))]
        verb, words = vocabulary.commands().full(words[0].value), words[1:]
        verb, first = STAND_INS.get(verb, verb), words[0].value if words else ""
        if verb in DEFINING:
            return [_folded(self.screen.define(verb, words))]
        if verb in ("set", "solve"):
            return self._set(words) + [SOLVE] * (verb == "solve")
        if verb == "?" and first.count(".") > 1:
            self.screen.select(first.rpartition(".")[0])
        if verb in ("enable", "disable") and first:
            self.screen.enable_or_disable(first)
        elif verb in SELECTING and first:
            self.screen.select(first)
        elif verb == "var":
            self._variables |= {word.name: word for word in words}
        elif verb not in BUILDING:
            self._carry_out(verb, first, place)
            return []
        return [_folded(" ".join([verb, *map(str, words)]))]

    def _carry_out(self, verb: str, path: str, place: str) -> None:
        if verb in ("redirect", "compile"):
            self._include(self._find(path), keep_folder=verb == "compile")
        elif verb in ("buscoords", "latlongcoords"):
            self._read_coordinates(path, swap=verb == "latlongcoords")
        elif verb == "cd":
            self._change_folder(path)
        elif verb in ("clear", "clearall"):
            if self.screen.has_circuit:
                self._notes.append(f"'Clear' in {place} discards the circuit defined before it.")
            self.commands[:] = [each for each in self.commands if each.text.startswith("var ")]
            self.screen = Screen(self._skipped, self._locate)
        else:
            self._skipped[verb] += 1

    def _set(self, words: list[Argument]) -> list[str]:
        kept = []
        for word in named(words, vocabulary.options()):
            if word.name == "datapath":
                self._change_folder(word.value)
            elif word.name == "defaultbasefrequency":
                self._set_frequency(word.value)
            elif option := self.screen.option(word):
                kept.append(str(option))
        return [_folded(" ".join(["set", *kept]))] if kept else []

    def _set_frequency(self, written: str) -> None:
        try:
            frequency_hz = float(written)
        except ValueError:
            frequency_hz = 0.0
        if not 0 < frequency_hz < 1e6:
            raise ValueError(f"the base frequency '{written}' is not a number of hertz")
        if self.screen.has_circuit and frequency_hz != self.frequency_hz:
            self._notes.append(
                f"DefaultBaseFrequency={written} comes after 'New Circuit', where OpenDSS would "
                f"not apply it to the source. cosim applies it to the whole circuit."
            )
        self.frequency_hz = frequency_hz

    def _count(self, limit: limits.Limit, amount: int = 1) -> None:
        self._totals[limit] += amount
        limit.check(self._totals[limit])

    def _content(self, path: Path) -> bytes:
        data = read_bytes(path)
        self._count(limits.FEEDER_BYTES, len(data))
        self.digest.update(data)
        return data

    def _text(self, path: Path) -> str:
        data = self._content(path)
        if page := code_page(data):
            finding = f"These files are not UTF-8, so they were read in the encoding {page}"
            self._repairs[finding][path.name] = None
        return decode(data)

    def _look_for(self, written: str) -> Path | None:
        name = PureWindowsPath(written).name
        if path := find_file(self._folder, written):
            lacks_suffix = path.suffix.lower() == ".dss" and not name.lower().endswith(".dss")
            spellings = tuple(PureWindowsPath(written + end).as_posix() for end in ("", ".dss"))
            is_respelt = not path.as_posix().endswith(spellings)
            repairs = {
                "These files were found with .dss added to their names": lacks_suffix,
                "These files were found with a different letter case": is_respelt,
            }
        else:
            path = find_moved(self._folder, written)
            finding = "These files are not at the full path given, but were found with the feeder"
            repairs = {finding: path is not None}
        for repair in filter(repairs.get, repairs):
            self._repairs[repair][name] = None
        return path

    def _find(self, written: str) -> Path:
        if path := self._look_for(written):
            return path
        hint = nearest(PureWindowsPath(written).name, (e.name for e in self._folder.glob("*")))
        raise ValueError(f"there is no file '{written}' in {self._folder}.{hint}")

    def _include(self, path: Path, keep_folder: bool) -> None:
        if path.resolve() in self._open_files:
            raise ValueError(f"{path.name} is already being read, so the files redirect in a loop")
        limits.NESTING.check(len(self._open_files))
        self._count(limits.REDIRECTS)
        folder = self._folder
        self.read(path)
        self._folder = path.parent if keep_folder else folder

    def _change_folder(self, written: str) -> None:
        if folder := find_folder(self._folder, written):
            self._folder = folder
        else:
            self._notes.append(
                f"The folder {written} does not exist, so files are read from {self._folder}."
            )

    def _locate(self, word: Argument) -> Argument:
        if word.name in _FILE_PROPERTIES:
            return Argument(word.name, self._copy(word.value, is_text="csv" in word.name))
        if "=" in word.value:
            first, *rest = arguments(word.value)
            if first.name and (kind := expand(first.name, _FILE_ARRAYS)) in _FILE_ARRAYS:
                copy = Argument(
                    kind, self._copy(self._with_variable(first).value, is_text=kind == "file")
                )
                return word._replace(value=" ".join(map(str, [copy, *rest])))
        return word

    def _copy(self, written: str, is_text: bool) -> str:
        path = self._find(written)
        if (path, is_text) not in self._copies:
            name = self._copies[path, is_text] = f"data{len(self._copies)}"
            self.data_files[name] = self._text(path).encode() if is_text else self._content(path)
        return self._copies[path, is_text]

    def _read_coordinates(self, written: str, swap: bool) -> None:
        path = self._look_for(written)
        if path is None:
            self._notes.append(f"The file of bus coordinates {written} was not found.")
            return
        for _, line in statements(self._text(path)):
            with suppress(ValueError):
                cells = line.replace(",", ".") if ";" in line else line
                bus, x, y = re.split(r"[\s,;]+", cells.replace('"', ""))[:3]
                point = (float(y), float(x)) if swap else (float(x), float(y))
                if abs(point[0]) + abs(point[1]) < float("inf"):
                    self.coordinates[bus.lower()] = point


def _folded(command: str) -> str:
    """The engine folds the case of plain letters alone, and would keep a bus É apart from é."""
    return command if command.isascii() else command.lower()
