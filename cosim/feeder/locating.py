"""Find a feeder and its cases, by path or by bundled name."""

import os
from dataclasses import dataclass
from pathlib import Path

from cosim.bundled import FEEDERS, BundledFeeder
from cosim.errors import InputError, nearest, require, some
from cosim.options.types import PathLike
from cosim.tables.inputs import Inputs

BASE = "base"

_LONGEST_NAME = 255


@dataclass(frozen=True)
class Location:
    master: Path
    bundled: BundledFeeder | None

    def default(self, file: str) -> Path | None:
        """One of the files that a bundled feeder brings."""
        path = self.master.with_name(file)
        return path if self.bundled and path.exists() else None


def find_feeder(inputs: Inputs, feeder: PathLike) -> Location:
    require(
        isinstance(feeder, str | os.PathLike),
        f"Give the path of a master file or a bundled name, not a {type(feeder).__name__}.",
    )
    _refuse_commands(feeder, "feeder")
    path, name = Path(feeder), str(feeder).lower()
    if path.is_file():
        return Location(path, None)
    if name in FEEDERS:
        if path.is_dir():
            inputs.note(
                f"cosim used its bundled feeder {name}, not your folder of that name. To use the "
                f"folder, give {path / 'master.dss'}."
            )
        return Location(FEEDERS[name].folder / "master.dss", FEEDERS[name])
    if path.is_dir():
        files = sorted(file.name for file in path.iterdir() if file.suffix.lower() == ".dss")
        masters = [file for file in files if "master" in file.lower()] or files
        examples = f", such as {some(masters)}" if masters else ""
        raise InputError(f"{path} is a folder. Give the feeder's master file{examples}.")
    hint = nearest(path.name, [*FEEDERS, *(file.name for file in path.parent.glob("*.*"))])
    raise InputError(f"{path} is neither a file nor a bundled feeder ({', '.join(FEEDERS)}).{hint}")


def find_case(feeder: Location, case: PathLike) -> Path | None:
    """A file, or the name of one in the folder `cases` beside the master."""
    require(
        isinstance(case, str | os.PathLike),
        f"--case must be the path or the name of a .dss file, not {case!r}.",
    )
    _refuse_commands(case, "case")
    if Path(case).is_file():
        return Path(case)
    files = sorted(feeder.master.parent.glob("[cC][aA][sS][eE][sS]/*.[dD][sS][sS]"))
    named = {path.stem.lower(): path for path in files}
    name = str(case).lower()
    if name in named or name == BASE:
        return named.get(name)
    known = [BASE, *sorted(named)]
    raise InputError(
        f"The case '{case}' is neither a file nor one of {', '.join(known)}.{nearest(name, known)}"
    )


def _refuse_commands(given: PathLike, role: str) -> None:
    text = str(given).strip()
    require(
        "\n" not in text and all(len(part) <= _LONGEST_NAME for part in Path(text).parts),
        f"The {role} must be a path. Save your OpenDSS commands in a .dss file, and give its path.",
    )
