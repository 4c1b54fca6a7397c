"""How an option is declared, and what follows from its declaration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Self, Union, get_args, get_origin

from cosim.errors import require, require_choice


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    complaint: str
    """It follows the option's name."""


def whole(least: int, most: int) -> tuple[Rule, ...]:
    return (
        Rule(lambda value: value >= least, f"must be a whole number from {least} up"),
        Rule(lambda value: value <= most, f"is beyond cosim's limit of {most:,}"),
    )


POSITIVE = Rule(lambda value: value > 0, "must be above 0")
NOT_NEGATIVE = Rule(lambda value: value >= 0, "must not be negative")
FINITE = Rule(lambda value: value < float("inf"), "must be a finite number")
PERCENTAGE = Rule(lambda value: value > 0, "must be a percentage above 0")
SHARE = Rule(lambda value: 0 <= value <= 1, "is a share from 0 to 1, such as 0.1 for 10 %")
FRACTION = Rule(lambda value: 0 < value < 1, "must lie between 0 and 1, and be neither")


def option(
    default: object,
    help: str,
    unit: str = "",
    *rules: Rule,
    panel: str | None = None,
    in_python: str = "",
    on_the_command_line: Literal["flag", "argument", "repeated", "pair", "absent"] = "flag",
) -> Any:
    """A field of a group of options. `in_python` is what a docstring adds to the help."""
    details = (help, unit, rules, panel, in_python, on_the_command_line)
    return field(default=default, metadata={"details": details})


REQUIRED = MISSING


class Option(NamedTuple):
    name: str
    types: tuple[Any, ...]
    """The members of its annotation, if that is a union."""
    default: Any
    help: str
    unit: str
    rules: tuple[Rule, ...]
    panel: str | None
    in_python: str
    on_the_command_line: str

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def choices(self) -> tuple[str, ...]:
        literals = (each for each in self.types if get_origin(each) is Literal)
        return tuple(choice for literal in literals for choice in get_args(literal))

    @property
    def is_repeatable(self) -> bool:
        return any(get_origin(each) is Sequence for each in self.types)

    def check(self, value: object) -> None:
        # A seed of None has always given draws that cannot be repeated.
        if value is None and (NoneType in self.types or self.is_repeatable or self.name == "seed"):
            return
        if int in self.types:
            require(isinstance(value, Integral), f"{self.flag} must be a whole number.")
        elif float in self.types:
            require(isinstance(value, Real), f"{self.flag} must be a number.")
        for rule in self.rules:
            require(rule.holds(value), f"{self.flag} {rule.complaint}.")
        if self.choices:
            takes_functions = any(get_origin(each) is Callable for each in self.types)
            for each in as_list(value) if self.is_repeatable else [value]:
                if not (takes_functions and callable(each)):
                    require_choice(self.flag, each, self.choices)


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options, which are checked as it is made. Groups combine by inheritance."""

    def __post_init__(self) -> None:
        for each in declared(type(self)):
            each.check(getattr(self, each.name))

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """From a call's arguments, those that are of this group."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})

    @classmethod
    def of(cls, other: "Options", **changes: object) -> Self:
        """With the values of those options that another group has too."""
        return cls.pick(vars(other) | changes)


def declared(group: type) -> tuple[Option, ...]:
    return tuple(
        Option(each.name, members(each.type), each.default, *each.metadata["details"])
        for each in fields(group)
    )


def members(annotation: object) -> tuple[Any, ...]:
    is_union = get_origin(annotation) in (Union, UnionType)
    return get_args(annotation) if is_union else (annotation,)


def as_list(value: object) -> list[Any]:
    """A repeatable option, given once or several times."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]
