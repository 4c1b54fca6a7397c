"""Just enough of the OpenDSS language to tell what a line would do."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

_QUOTES = (('"', '"'), ("'", "'"), ("(", ")"), ("[", "]"), ("{", "}"))
_VALUE = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+)"""
_ARGUMENT = re.compile(rf"[\s,]*(?:(?P<name>[^\s,=!\"'(\[{{]+)\s*=\s*)?(?P<value>{_VALUE})")


@dataclass(frozen=True)
class Argument:
    name: str
    """Empty when the value is given by position."""
    raw: str
    start: int

    @property
    def value(self) -> str:
        closing = next((pair[1] for pair in _QUOTES if self.raw.startswith(pair[0])), None)
        return self.raw if closing is None else self.raw[1:].removesuffix(closing)


def arguments(line: str) -> Iterator[Argument]:
    """The words of a line, up to its comment."""
    position = 0
    while (match := _ARGUMENT.match(line, position)) and "//" not in (match["name"] or ""):
        yield Argument((match["name"] or "").lower(), match["value"], match.start("value"))
        position = match.end()


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    in_block = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.replace("\u00a0", " ").strip()
        if in_block or line.startswith("/*"):
            in_block = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def expand(word: str, names: Sequence[str]) -> str:
    """The full name behind an abbreviation. As in the engine, the first match wins."""
    word = word.lower()
    return word if word in names else next((n for n in names if n.startswith(word)), word)


def quote(text: str, avoiding: str = "") -> str:
    """Text as one value, between the first pair of quotes that it does not hold itself."""
    for opening, closing in _QUOTES:
        if closing not in text and opening not in avoiding:
            return f"{opening}{text}{closing}"
    raise ValueError(f"{text} holds every kind of quote that OpenDSS has")
