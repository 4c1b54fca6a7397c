"""List the bundled feeders, or copy one out."""

import os
import shutil
from pathlib import Path

from cosim.bundled import FEEDERS
from cosim.errors import InputError, nearest


def list_examples() -> dict[str, str]:
    return {name: feeder.description for name, feeder in FEEDERS.items()}


def example(name: str, folder: str | os.PathLike[str] | None = None) -> Path:
    """Copy a bundled feeder into a folder, so that you can read or edit it.

    Parameters
    ----------
    name : str
        The feeder is one of bus23, ieee13, bus33, uk95, ieee30 and ieee118.
    folder : str or path, optional
        The folder must be new or empty. By default, it has the feeder's name.

    Returns
    -------
    Path
        This is the master file of the copy.

    Examples
    --------
    >>> cosim.example("ieee13", "mine").as_posix()
    'mine/master.dss'
    """
    feeder = FEEDERS.get(name.lower())
    if feeder is None:
        hint = nearest(name.lower(), FEEDERS)
        raise InputError(
            f"There is no bundled feeder '{name}'. There are {', '.join(FEEDERS)}.{hint}"
        )
    target = Path(feeder.name if folder is None else folder)
    if target.is_file() or any(target.glob("*")):
        raise InputError(f"{target} already exists, and was not changed. Name a new folder.")
    try:
        for file in feeder.folder.rglob("*.*"):
            copy = target / file.relative_to(feeder.folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)  # without the permissions of an installed package
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from None
    return target / "master.dss"
