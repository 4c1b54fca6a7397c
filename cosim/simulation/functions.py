"""A user's controllers and indicators: checked, named, copied, and blamed when they fail."""

import pickle
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from pathlib import Path
from typing import Any

from cosim.arrays import as_number
from cosim.errors import CosimError, InputError, StudyError, require
from cosim.options.declaration import as_list
from cosim.options.types import Controllers, Function, OwnIndicators
from cosim.simulation.copying import is_users, pickled
from cosim.simulation.fingerprint import fingerprint
from cosim.simulation.step import Step


def name_of(function: object) -> str:
    function = getattr(function, "func", function)  # of a partial
    return str(getattr(function, "__name__", type(function).__name__))


@dataclass(frozen=True)
class UserFunctions:
    controllers: tuple[Function, ...] = ()
    indicators: Mapping[str, Function] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        controllers: Controllers | None,
        indicators: OwnIndicators | None = None,
        taken: Collection[str] = (),
    ) -> "UserFunctions":
        """`taken` are the names that an indicator cannot have."""
        require(
            indicators is None or isinstance(indicators, Mapping),
            '`indicators` is a dict of names and functions, such as {"name": function}.',
        )
        found = cls(tuple(as_list(controllers)), dict(indicators or {}))
        for name in found.indicators:
            is_text = isinstance(name, str) and name.strip() and name.isprintable()
            require(bool(is_text) and "\\" not in name, f"{name!r} is not a valid indicator name.")
            require(name not in taken, f"The name '{name}' is taken. Rename your indicator.")
        for role, function in found._roles().items():
            hint = " Give an instance of it, not the class." * isinstance(function, type)
            require(
                callable(function) and not hint, f"The {role} must be a function of a step.{hint}"
            )
        return found

    def __bool__(self) -> bool:
        return bool(self.controllers or self.indicators)

    def __reduce__(self) -> tuple[Any, ...]:
        return _loaded, (self._pickled(),)

    def fresh(self) -> "UserFunctions":
        """As they were given. What a controller and an indicator share, their copies share."""
        return _loaded(self._pickled()) if self else self

    def checksums(self) -> dict[str, str]:
        self.fresh()  # so that what cannot be copied is refused before any work
        return {role: fingerprint(function) for role, function in self._roles().items()}

    def control(self, number: int, step: Step) -> None:
        _call(self.controllers[number], step, lambda: self._controller(number))

    def indicate(self, name: str, step: Step) -> float:
        value = _call(self.indicators[name], step, lambda: f"indicator '{name}'")
        if isfinite(number := as_number(value)):
            return number
        given = value if value is None or isinstance(value, Real) else f"a {type(value).__name__}"
        raise InputError(
            f"The indicator '{name}' must return a number, but returned {given} {_when(step)}."
        )

    def _controller(self, number: int) -> str:
        place = f" (number {number + 1})" * (len(self.controllers) > 1)
        return f"controller {name_of(self.controllers[number])}{place}"

    def _roles(self) -> dict[str, Function]:
        return {self._controller(n): each for n, each in enumerate(self.controllers)} | {
            f"indicator '{name}'": each for name, each in self.indicators.items()
        }

    def _pickled(self) -> bytes:
        try:
            return pickled((self.controllers, self.indicators))
        except Exception:
            for role, function in self._roles().items():
                try:
                    pickled(function)
                except Exception as error:
                    raise InputError(
                        f"The {role} cannot be copied for each sample: {error}. Open files and "
                        f"connections inside the function."
                    ) from error
            raise


def _loaded(data: bytes) -> UserFunctions:
    try:
        return UserFunctions(*pickle.loads(data))
    except ImportError as error:
        raise StudyError(f"A worker cannot load a controller or indicator: {error}.") from error


def _call(function: Function, step: Step, role: Callable[[], str]) -> object:
    try:
        return function(step)
    except Exception as error:
        lines = [
            f" ({Path(frame.f_code.co_filename).name}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if is_users(frame.f_globals.get("__name__"))
        ]
        cause = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
        kind = type(error) if type(error).__module__ == CosimError.__module__ else StudyError
        raise kind(f"The {role()}{''.join(lines[-1:])} failed {_when(step)}: {cause}") from error


def _when(step: Step) -> str:
    return f"in sample {step.sample} of {step._readout.title}, {step._place.words}"
