"""What of the OpenDSS language reaches the engine.

Only commands, options and properties that shape the circuit do. Each is sent under its full name,
so that no abbreviation, position or variable can make the engine run, load or write anything.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

from cosim import limits
from cosim.engines.opendss import vocabulary
from cosim.engines.opendss.syntax import Argument, quote
from cosim.errors import nearest

DEFINING = frozenset({"new", "edit", "more", "m", "~", "batchedit"})
SELECTING = frozenset({"select", "enable", "disable", "open", "close"})
BUILDING = frozenset(
    {
        *("calcvoltagebases", "setkvbase", "makebuslist", "reprocessbuses", "allocateloads"),
        *("makeposseq", "reduce", "remove", "reconductor", "setloadandgenkv", "setbusxy"),
        *("interpolate", "buildy", "reset"),
    }
)
STAND_INS = {"estimate": "allocateloads", "solveall": "solve"}
"""For commands that do no more to the circuit than these do."""
# These are left out like the rest, but they are more than a report.
CONSEQUENTIAL = frozenset(
    {
        *("capacity", "init", "next", "updatestorage", "finishtimestep", "cleanup", "sample"),
        *("_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
        *("_solvedirect", "_solvepflow", "obfuscate"),
        *("set mode", "set stepsize", "set h", "set number", "set hour", "set sec", "set time"),
        *("set loadshapeclass", "set seasonrating", "set seasonsignal"),
    }
)
# The rest start a time series, write files, belong to the desktop program or outlive `Clear`.
_CIRCUIT_OPTIONS = frozenset(
    {
        *("year", "%growth", "frequency", "basefrequency", "loadmult", "genmult", "loadmodel"),
        *("tolerance", "maxiterations", "miniterations", "maxcontroliter", "algorithm"),
        *("controlmode", "normvminpu", "normvmaxpu", "emergvminpu", "emergvmaxpu", "%normal"),
        *("voltagebases", "defaultdaily", "defaultyearly", "pricesignal", "pricecurve"),
        *("allocationfactors", "cfactors", "numallociterations", "allowduplicates", "zonelock"),
        *("cktmodel", "earthmodel", "neglectloady", "longlinecorrection"),
        *("keeplist", "reduceoption", "keepload", "zmag"),
    }
)
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_LEFT_OUT = ("userdata", "shaftdata", "dynadata", "debugtrace", "memorymapping")
_SAVING_BY_ACTION = ("loadshape", "tshape", "priceshape", "monitor", "energymeter")
_BUILT_IN = ("spectrum", "tcc_curve", "default")
_LIMITS = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), limits.CONDUCTORS),
    **dict.fromkeys(("seasons", "nvariables"), limits.CONDUCTORS),
    **dict.fromkeys(("npts", "numharm"), limits.SHAPE_POINTS),
    **dict.fromkeys(("maxiterations", "miniterations", "maxcontroliter"), limits.ITERATIONS),
    "numallociterations": limits.ITERATIONS,
}


class Screen:
    """Follows the element that the engine would have active. Raises ValueError for a bad line."""

    def __init__(self, skipped: Counter[str], locate: Callable[[Argument], Argument]) -> None:
        """`locate` points a value at our copy of any data file that it names."""
        self.has_circuit = False
        self.missed: list[str] = []
        """Edits of elements that do not exist, which the engine ignores."""
        self.oversized: dict[str, None] = {}
        """Line codes with a matrix of more rows than phases."""
        self._skipped, self._locate = skipped, locate
        self._kind = self._name = ""
        self._defined: dict[str, set[str]] = defaultdict(set)
        self._code_phases: dict[str, str] = {}

    def define(self, verb: str, words: list[Argument]) -> str:
        """A command that makes or edits an element."""
        if verb in ("new", "edit", "batchedit"):
            if not words or not "object".startswith(words[0].name):
                raise ValueError(f"'{verb}' needs the element's name first")
            self.select(words[0].value)
            words = words[1:]
        else:
            verb = "edit"
        if not self._name:
            raise ValueError("it is not clear which element this belongs to. Name it with 'Edit'")
        target = quote(f"{self._kind}.{self._name}")
        if self._kind == "circuit":
            self.has_circuit = True
            self._defined["vsource"].add("source")
            self._kind, self._name = "vsource", "source"
        command = " ".join([verb, target, *map(str, self._properties(words))])
        self._keep_track(verb)
        return command

    def assign(self, words: list[Argument]) -> str:
        """A line such as `Line.one.length=3`."""
        target, _, name = words[0].name.rpartition(".")
        if target:
            self.select(target)
        return self.define("more", [words[0]._replace(name=name), *words[1:]])

    def select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, target)
        if kind != "circuit" and kind not in vocabulary.properties():
            hint = nearest(kind, vocabulary.properties())
            raise ValueError(f"OpenDSS does not know the class of '{target}'.{hint}")
        self._kind, self._name = kind, name

    def enable_or_disable(self, target: str) -> None:
        """The engine ignores a name that does not exist here too."""
        self.select(target)
        if self._name != "*":
            self._keep_track("edit")

    def option(self, word: Argument) -> Argument | None:
        """An option of `Set`, if it is one to keep."""
        if word.name in ("class", "type"):
            self.select(word.value + ".")
        elif word.name in ("object", "element"):
            self.select(word.value)
        elif word.name in _CIRCUIT_OPTIONS:
            _check_size(word)
            return self._locate(word)
        else:
            self._skipped[f"set {word.name}"] += 1
        return None

    def _keep_track(self, verb: str) -> None:
        name, known = self._name.lower(), self._defined[self._kind]
        if verb == "new":
            known.add(name)
        elif verb == "edit" and name not in known and {self._kind, name}.isdisjoint(_BUILT_IN):
            self.missed.append(f"{self._kind}.{name}")
            self._name = ""  # the engine would give a continuation to the element before
        elif verb == "batchedit":
            self._name = ""

    def _properties(self, words: list[Argument]) -> Iterator[Argument]:
        for word in named(words, vocabulary.properties()[self._kind]):
            if word.name in _LIBRARIES and word.value.lower() != "none":
                raise ValueError(
                    f"{word.name} would load the library {word.value}, which cosim never does. "
                    f"Use one of OpenDSS's own models"
                )
            saves = word.name == "action" and self._kind in _SAVING_BY_ACTION
            if saves and self._kind == "loadshape" and word.value[0] in "nN":
                yield Argument("action", "normalize")
            elif saves or word.name in (*_LEFT_OUT, *_LIBRARIES):
                self._skipped[f"{word.name}="] += 1
            else:
                _check_size(word)
                if (self._kind, word.name) == ("fuse", "action"):
                    # Its old way to say this overruns the engine's memory.
                    word = Argument("state", " ".join([word.value] * 3), "[")
                if self._kind == "linecode":
                    self._check_line_code(word)
                yield self._locate(word)

    def _check_line_code(self, word: Argument) -> None:
        """The engine cuts a matrix that is too large without a word."""
        name = self._name.lower()
        if word.name in ("nphases", "like"):
            self._code_phases[name] = word.value if word.name == "nphases" else ""
        phases = self._code_phases.get(name, "3")
        if word.name.endswith("matrix") and phases.isdigit():
            rows = sum(bool(row.strip()) for row in word.value.split("|"))
            if rows > int(phases):
                self.oversized[f"linecode.{name}"] = None


def named(words: list[Argument], names: vocabulary.Names) -> Iterator[Argument]:
    """Each value under its full name, whether that was abbreviated or implied by its position."""
    name = ""
    for word in words:
        name = names.full(word.name) if word.name else names.after(name)
        yield Argument(name, word.value, word.opening)


def _check_size(word: Argument) -> None:
    if word.name in _LIMITS:
        count = 0.0
        with suppress(ValueError):  # the engine judges what is no plain number
            count = float(word.value)
        _LIMITS[word.name].check(count)
