"""The errors that cosim raises, and the wording they share."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path


class CosimError(Exception):
    """Anything that cosim can explain in a sentence or two."""


class InputError(CosimError):
    """A file, name or option is wrong. Commands exit with status 2."""


class StudyError(CosimError):
    """The input is valid, but the study could not be completed. Commands exit with status 1."""


class ConvergenceError(StudyError):
    """A power flow or an estimate did not converge."""


class UnobservableError(StudyError):
    """The readings do not determine every voltage."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known name, or nothing when none is close."""
    matches = get_close_matches(name, list(known), n=1, cutoff=0.5)
    return f" Did you mean '{matches[0]}'?" if matches else ""


def some(names: Collection[str], limit: int = 6) -> str:
    """The first few names, and how many more there are."""
    listed = ", ".join(list(names)[:limit])
    return listed if len(names) <= limit else f"{listed} and {len(names) - limit:,} more"


def notes_on(findings: Mapping[str, Collection[str]]) -> list[str]:
    """A note for each finding that has any names to list."""
    return [f"{finding}: {some(names)}." for finding, names in findings.items() if names]


def counted(count: int, noun: str) -> str:
    """'1 hour', '2 hours', '3 buses'."""
    if count == 1 or noun.endswith("series"):
        return f"{count:,} {noun}"
    return f"{count:,} {noun}{'es' if noun.endswith(('s', 'ch')) else 's'}"


def require(condition: bool, message: str) -> None:
    """Refuse an option's value."""
    if not condition:
        raise InputError(message)


def require_choice(option: str, value: str, choices: Collection[str]) -> None:
    """Refuse a value that is not one of an option's choices."""
    require(
        value in list(choices), f"Unknown {option} '{value}'. Choose from {', '.join(choices)}."
    )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a full disk, or any other failure to write under the path."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        raise StudyError(f"{path} cannot be written: {cause}. Finished work is kept.") from None
