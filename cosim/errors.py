"""The errors that cosim raises, and the wording they share."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path

_FLAG = re.compile(r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?:=([\w-]+))?(?![\w/\\-]|\.\w)")


class CosimError(Exception):
    """This is the base class of all cosim's errors. Its message says what went wrong.

    Examples
    --------
    >>> try:
    ...     cosim.assess("bus23", samples=0)
    ... except cosim.CosimError as error:
    ...     print(error)
    `samples` must be a whole number from 1 up.
    """

    def __init__(self, *args: object) -> None:
        # Messages are written with flags. In Python they name the arguments.
        super().__init__(*(with_arguments(a) if isinstance(a, str) else a for a in args))
        self._as_written = str(args[0]) if args else ""


class InputError(CosimError):
    """A file, name or option is wrong. Commands exit with status 2.

    Examples
    --------
    >>> cosim.Feeder("bus23", case="capacitor")
    Traceback (most recent call last):
    cosim.errors.InputError: The case 'capacitor' is neither ... Did you mean 'capacitors'?
    """


class StudyError(CosimError):
    """The input is valid, but the study could not be completed. Commands exit with status 1.

    Examples
    --------
    >>> cosim.replay("ieee13", controllers=[lambda step: 1 / 0])
    Traceback (most recent call last):
    cosim.errors.StudyError: The controller <lambda> ... ZeroDivisionError: division by zero
    """


class ConvergenceError(StudyError):
    """A power flow or an estimate did not converge.

    Examples
    --------
    >>> with open("heavy.dss", "w") as case:
    ...     print("New Load.x bus1=675 kv=4.16 kw=90000 vminpu=0 vlowpu=0", file=case)
    >>> cosim.Feeder("ieee13", case="heavy.dss")
    Traceback (most recent call last):
    cosim.errors.ConvergenceError: ... the power flow did not converge...
    """


class UnobservableError(StudyError):
    """The readings do not determine every voltage.

    Examples
    --------
    >>> readings = pd.DataFrame(
    ...     {"kind": ["v"], "location": "632", "phase": 1, "value": 2.45, "sigma": 0.01}
    ... )
    >>> cosim.estimate("ieee13", readings, pseudo=False)
    Traceback (most recent call last):
    cosim.errors.UnobservableError: The readings leave ... unobservable...
    """


def with_arguments(text: str) -> str:
    """For Python: `--max-samples` as `max_samples`, and `--period=year` as `period="year"`."""

    def argument(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        if name.startswith("no_"):
            return f"`{name[3:]}=False`"
        return f'`{name}="{flag[2]}"`' if flag[2] else f"`{name}`"

    return _FLAG.sub(argument, text)


def with_flags(error: CosimError) -> str:
    """The message for the command line, and for result tables, which both kinds of user read."""
    return error._as_written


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


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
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
        raise StudyError(f"{path} cannot be written: {cause}.") from None
