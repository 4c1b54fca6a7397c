"""Just enough of the OpenDSS language to tell what a line would do."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_QUOTES = (('"', '"'), ("'", "'"), ("(", ")"), ("[", "]"), ("{", "}"))
_TOKEN = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]+|/(?!/))*)"""
_ARGUMENT = re.compile(rf"\s*({_TOKEN})\s*(?:=\s*({_TOKEN})\s*)?,?")
_CLOSING = dict(_QUOTES)


class Argument(NamedTuple):
    name: str
    """Empty when the value is given by position."""
    value: str
    opening: str = ""
    """The quote that the value stood in. The engine does arithmetic only within quotes."""

    @property
    def raw(self) -> str:
        if not self.opening:
            return self.value
        closing = _CLOSING[self.opening]
        return quote(self.value) if closing in self.value else self.opening + self.value + closing

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


def arguments(line: str) -> Iterator[Argument]:
    """The words of a line, up to its comment. Some may have an empty value."""
    position = 0
    while (match := _ARGUMENT.match(line, position)) and match[0].strip():
        name, value = ("", match[1]) if match[2] is None else match.groups()
        yield Argument(_unquoted(name)[0].lower(), *_unquoted(value))
        position = match.end()


def _unquoted(token: str) -> tuple[str, str]:
    closing = _CLOSING.get(token[:1])
    return (token[1:].removesuffix(closing), token[0]) if closing else (token, "")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    in_block = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.replace("\u00a0", " ").replace("\0", " ").strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def expand(word: str, names: Sequence[str]) -> str:
    """The full name behind an abbreviation. As in the engine, the first match wins."""
    word = word.lower()
    return word if word in names else next((n for n in names if n.startswith(word)), word)


def quote(text: str) -> str:
    """Text as one value, between the first pair of quotes that it does not hold itself."""
    for opening, closing in _QUOTES:
        if closing not in text:
            return f"{opening}{text}{closing}"
    raise ValueError(f"{text} holds every kind of quote that OpenDSS has")
