"""Write the Parameters section of a docstring from the options' declarations."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from types import NoneType
from typing import Any, Literal, TypeVar, get_args, get_origin

from cosim.errors import with_arguments
from cosim.options.declaration import Option, Options, declared, members

Documented = TypeVar("Documented", bound=Callable[..., Any])

_TYPE_WORDS = {PathLike: "path", Callable: "function", Sequence: "list", Mapping: "dict"}
_UNIT_WORDS = {
    "PU": "per unit",
    "PU_H": "pu·h",
    "PCT": "per cent",
    "DEG": "degrees",
    "SIGMAS": "sigmas",
    "SECONDS": "seconds",
}
_FIRST_SECTION = re.compile(r"^\w[\w ]*\n-{4,}$", re.MULTILINE)


def documented(group: type[Options], **others: str) -> Callable[[Documented], Documented]:
    """For a function or a class. `others` are the texts of parameters that are no options."""

    def document(target: Documented) -> Documented:
        if target.__doc__ is None:  # Python was started with -OO
            return target
        options = {each.name: each for each in declared(group)}
        lines = ["Parameters", "----------"]
        for name, parameter in inspect.signature(target).parameters.items():
            lines.append(f"{name} : {_type_of(parameter)}")
            text = others.get(name) or _text_of(options[name])
            lines += textwrap.wrap(
                text, 88, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
            )
        section = "\n".join(lines)
        target.__doc__ = _FIRST_SECTION.sub(
            lambda found: f"{section}\n\n{found[0]}", inspect.cleandoc(target.__doc__), count=1
        )
        return target

    return document


def _text_of(option: Option) -> str:
    unit = f"In {_UNIT_WORDS[option.unit]}." if option.unit in _UNIT_WORDS else ""
    return " ".join(filter(None, (with_arguments(option.help), unit, option.in_python)))


def _type_of(parameter: inspect.Parameter) -> str:
    words = " or ".join(dict.fromkeys(_words(parameter.annotation)))
    if parameter.default is parameter.empty:
        return words
    return words + (
        ", optional" if parameter.default is None else f", default {parameter.default!r}"
    )


def _words(annotation: object) -> Iterator[str]:
    for each in members(annotation):
        if get_origin(each) is Literal:
            yield "{" + ", ".join(map(repr, get_args(each))) + "}"
        elif each is not NoneType:
            yield _TYPE_WORDS.get(get_origin(each)) or each.__name__
