"""The finished work units of a run that is not yet complete."""

import json
import shutil
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.arrays import Array
from cosim.errors import InputError, some, writing
from cosim.results.folder import ResultFolder


class Checkpoints:
    """`identity` is everything that decides the result: versions, options and input checksums."""

    def __init__(self, folder: ResultFolder, identity: Mapping[str, Any], stage: str) -> None:
        self.path = folder.work / stage
        record = self.path / "identity.json"
        with writing(folder.path):
            if record.exists():
                require_unchanged(folder, json.loads(record.read_text("utf-8")), identity)
                return
            shutil.rmtree(self.path, ignore_errors=True)
            self.path.mkdir(parents=True)
            record.with_suffix(".part").write_text(json.dumps(identity), "utf-8")
            record.with_suffix(".part").replace(record)

    def has(self, index: int) -> bool:
        """Whether the unit is there and whole. A power cut can leave a named file empty."""
        try:
            with zipfile.ZipFile(self.path / f"{index}.npz") as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def load(self, index: int) -> dict[str, Array]:
        with np.load(self.path / f"{index}.npz") as arrays:
            return dict(arrays)

    def save(self, index: int, result: dict[str, Array]) -> None:
        part = self.path / f"{index}.part"
        with writing(self.path.parent.parent):
            with zipfile.ZipFile(part, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, array in result.items():
                    is_sparse = 2 * np.count_nonzero(array) < array.size  # the rest packs badly
                    archive.compression = zipfile.ZIP_DEFLATED if is_sparse else zipfile.ZIP_STORED
                    with archive.open(name + ".npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            part.replace(part.with_suffix(".npz"))


def require_unchanged(
    folder: ResultFolder, before: Mapping[str, Any], now: Mapping[str, Any]
) -> None:
    changed = [
        f"--{name.replace('_', '-')}" if group == "options" else name
        for group in now
        for name in {**before.get(group, {}), **now[group]}
        if before.get(group, {}).get(name) != now[group].get(name)
    ]
    if changed:
        raise InputError(
            f"The run in {folder.path} cannot be resumed, because these have changed since: "
            f"{some(changed)}. Restore them, or leave out --resume to start from the beginning."
        )
