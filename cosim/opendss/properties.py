"""Read one object's properties, as the engine writes them."""

import re

from cosim.network.behaviour import NotModelledError
from cosim.opendss.circuit import Circuit


class Properties:
    """Makes the object the active one. Its values are to be read before another is."""

    def __init__(self, circuit: Circuit, name: str) -> None:
        self.name, self._engine = name, circuit.engine
        circuit.activate(name)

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

    def expect(self, **allowed: str | tuple[str, ...]) -> None:
        """Raise `NotModelledError` if a property has any other value than these."""
        for name, values in allowed.items():
            if (value := self.text(name)) not in ((values,) if isinstance(values, str) else values):
                raise NotModelledError(f"{name}={value} in {self.name}")
