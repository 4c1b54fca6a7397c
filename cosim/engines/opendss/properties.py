"""Read an object's properties, as the engine writes them."""

import json
import re
from collections.abc import Iterator

from cosim.engines.opendss.engine import Engine


class Properties:
    """Those of the engine's active object. They are to be read before another becomes active."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.name = str(engine.Element.Name()).lower()

    @classmethod
    def of(cls, engine: Engine, name: str) -> "Properties":
        kind, _, short_name = name.partition(".")
        engine.Circuit.SetActiveClass(kind)
        engine.ActiveClass.Name(short_name)
        return cls(engine)

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    def text(self, name: str) -> str:
        return str(self._engine.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def flag(self, name: str) -> bool:
        return self.text(name) == "yes"

    def words(self, name: str) -> list[str]:
        return re.findall(r"[^\s,\[\]]+", self.text(name))

    def numbers(self, name: str) -> list[float]:
        return [float(word) for word in self.words(name)]

    def written(self) -> list[str]:
        """The properties that were given a value, in the order in which they last were."""
        fields = json.loads(self._engine.Element.ToJSON(), parse_constant=str, parse_float=str)
        return [name.lower() for name in fields]

    def set(self, name: str, value: str | float) -> None:
        self._engine.Properties.Value(name, value if isinstance(value, str) else repr(float(value)))


def enabled(engine: Engine, *kinds: str) -> Iterator[Properties]:
    """Activate each enabled circuit element of these classes in turn."""
    for kind in kinds:
        engine.Circuit.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
            element = Properties.of(engine, f"{kind}.{name}")
            if engine.CktElement.Enabled():
                yield element


def set_enabled(engine: Engine, name: str, is_enabled: bool) -> None:
    """Without an edit, for an edit of a fuse, recloser or relay closes its line."""
    Properties.of(engine, name)
    engine.CktElement.Enabled(is_enabled)
