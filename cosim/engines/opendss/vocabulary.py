"""The engine's commands, options, classes and properties, each in the order that it knows them."""

from collections.abc import Collection
from contextlib import suppress
from functools import cache

import opendssdirect

from cosim.engines.opendss.engine import Engine, EngineError, borrow_engine
from cosim.engines.opendss.properties import Properties
from cosim.engines.opendss.syntax import expand
from cosim.errors import nearest


class Names:
    def __init__(self, names: list[str], noun: str) -> None:
        self.names = tuple(name.lower() for name in names)
        self._noun = noun
        self._full = {name: name for name in self.names}

    def full(self, word: str) -> str:
        """The name that a word abbreviates. Raises ValueError if there is none."""
        if word not in self._full:
            name = expand(word, self.names)
            if name not in self.names:
                raise ValueError(
                    f"OpenDSS has no {self._noun} '{word}'.{nearest(name, self.names)}"
                )
            self._full[word] = name
        return self._full[word]

    def after(self, name: str) -> str:
        """What a value without a name sets, when it follows this one or begins the line."""
        index = self.names.index(name) + 1 if name else 0
        if index == len(self.names):
            raise ValueError(f"no {self._noun} follows '{name}', so the next value needs a name")
        return self.names[index]


@cache
def commands() -> Names:
    executive = opendssdirect.Executive
    return Names([executive.Command(i + 1) for i in range(executive.NumCommands())], "command")


@cache
def options() -> Names:
    executive = opendssdirect.Executive
    return Names([executive.Option(i + 1) for i in range(executive.NumOptions())], "option")


@cache
def properties() -> dict[str, Names]:
    """By class."""
    engine, found = _showroom(), {}
    for kind in engine.Basic.Classes():
        Properties.of(engine, f"{kind}.sample")
        found[kind.lower()] = Names(engine.Element.AllPropertyNames(), f"{kind} property")
    return found


def defaults(kind: str, leaving_out: Collection[str]) -> dict[str, str]:
    """Each property of a new object of this class, as the engine writes it."""
    names = [name for name in properties()[kind].names if name not in leaving_out]
    sample = Properties.of(_showroom(), f"{kind}.sample")
    return {name: sample.text(name) for name in names}


@cache
def _showroom() -> Engine:
    """The engine lists properties only for an object, so this one holds one of each class."""
    engine = borrow_engine(commands())
    engine.Text.Command("clear")
    engine.Text.Command("new circuit.vocabulary")
    for kind in engine.Basic.Classes():
        with suppress(EngineError):  # a control objects to having nothing to control
            engine.Text.Command(f"new {kind}.sample")
    return engine
