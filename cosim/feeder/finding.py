"""Find a feeder and its cases, by path or by bundled name, and compile them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim.bundled import FEEDERS, BundledFeeder
from cosim.engines.opendss.checks import check_as_written
from cosim.engines.opendss.circuit import TRUTH_TOLERANCE, Circuit
from cosim.engines.opendss.script import read_script
from cosim.engines.opendss.trial import require_survivable
from cosim.errors import InputError, nearest, require, some
from cosim.studies.run import PathLike, Run, as_list

BASE = "base"


@dataclass(frozen=True)
class Feeder:
    master: Path
    bundled: BundledFeeder | None

    def default(self, file: str) -> Path | None:
        """One of the files that a bundled feeder brings."""
        path = self.master.with_name(file)
        return path if self.bundled and path.exists() else None


def find_feeder(run: Run, feeder: PathLike) -> Feeder:
    path, name = Path(feeder), str(feeder).lower()
    if path.is_file():
        return Feeder(path, None)
    if name in FEEDERS:
        if path.is_dir():
            run.note(
                f"This is the bundled {name}. For the folder here, give {path / 'master.dss'}."
            )
        return Feeder(FEEDERS[name].folder / "master.dss", FEEDERS[name])
    if path.is_dir():
        files = sorted(file.name for file in path.iterdir() if file.suffix.lower() == ".dss")
        masters = [file for file in files if "master" in file.lower()] or files
        raise InputError(f"{path} is a folder. Give its master file: [{some(masters)}].")
    hint = nearest(path.name, [*FEEDERS, *(file.name for file in path.parent.glob("*.*"))])
    raise InputError(f"{path} is neither a file nor a bundled feeder ({', '.join(FEEDERS)}).{hint}")


def compile_cases(
    run: Run,
    feeder: Feeder,
    cases: PathLike | Sequence[PathLike] | None,
    tolerance: float = TRUTH_TOLERANCE,
) -> dict[str, Circuit]:
    circuits: dict[str, Circuit] = {}
    for case in as_list(cases) or [BASE]:
        path = _find_case(feeder, case)
        name = path.stem if path else BASE
        require(name not in circuits, f"Two cases are named '{name}'. Rename one file.")
        script = read_script(feeder.master, path)
        if not feeder.bundled or (path and not path.is_relative_to(feeder.master.parent)):
            require_survivable(script, tolerance)
        circuits[name] = Circuit(script, tolerance)
        run.checksums[f"case {name}"] = script.checksum
        run.note(*circuits[name].notes, *check_as_written(circuits[name]))
    return circuits


def compile_one(
    run: Run, feeder: Feeder, case: PathLike | Sequence[PathLike] | None
) -> tuple[str, Circuit]:
    require(len(as_list(case)) < 2, f"`cosim {run.command}` takes one --case at a time.")
    [named] = compile_cases(run, feeder, case).items()
    return named


def _find_case(feeder: Feeder, case: PathLike) -> Path | None:
    """A file, or the name of one in the folder `cases` beside the master."""
    if Path(case).is_file():
        return Path(case)
    named = {path.stem.lower(): path for path in (feeder.master.parent / "cases").glob("*.dss")}
    name = str(case).lower()
    if name in named or name == BASE:
        return named.get(name)
    known = [BASE, *sorted(named)]
    raise InputError(
        f"The case '{case}' is neither a file nor one of {', '.join(known)}.{nearest(name, known)}"
    )
