"""A result folder, which is replaced whole or not at all.

New files are gathered in a hidden folder. One rename commits them, and they are then moved into
place. If that is cut short, whoever opens the folder next completes it.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cosim.errors import InputError, some, writing

SUMMARY = "summary.json"
WORK = ".cosim-work"
_COMMAND = "command"


class ResultFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.work = path / WORK
        self._staged, self._committed = self.work / "staged", self.work / "committed"
        self.drafts = self.work / "drafts"

    @property
    def is_resumable(self) -> bool:
        return (self.work / _COMMAND).exists()

    def summary(self) -> dict[str, Any] | None:
        """The finished result's summary, if the folder holds one."""
        if self._committed.is_dir():
            with writing(self.path):
                self._move_into_place()
        return _read_summary(self.path)

    def claim(self, command: str) -> None:
        """Refuse a folder that holds anything but an earlier run of the same command."""
        if any(part.is_file() for part in (self.path, *self.path.parents)):
            raise InputError(f"{self.path} or a part of it is a file. Give a folder to --out.")
        summary = self.summary()
        if summary is not None and summary.get("command") != command:
            raise InputError(
                f"{self.path} holds the result of `cosim {summary.get('command')}`, which this "
                f"would replace. Choose another folder with --out."
            )
        if self.is_resumable and (owner := (self.work / _COMMAND).read_text()) != command:
            raise InputError(
                f"{self.path} holds an unfinished run of `cosim {owner}`. Finish it with --resume, "
                f"or choose another folder with --out."
            )
        strangers = sorted(entry.name for entry in self.path.glob("*") if entry.name != WORK)
        if summary is None and strangers and not self.work.is_dir():
            raise InputError(
                f"{self.path} holds files that are not a cosim result ({some(strangers, 3)}). "
                f"Choose a new or empty folder with --out."
            )

    def begin(self, command: str, keep_work: bool) -> None:
        """Mark the folder as holding unfinished work of this command."""
        with writing(self.path):
            if not keep_work:
                shutil.rmtree(self.work, ignore_errors=True)
            self.work.mkdir(parents=True, exist_ok=True)
            (self.work / _COMMAND).write_text(command)

    @contextmanager
    def drafting(self) -> Iterator[Path]:
        """Yields a folder for tables that are written as a run goes. A failure leaves no trace."""
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            with writing(self.path):
                shutil.rmtree(self.drafts, ignore_errors=True)
                self.drafts.mkdir(parents=True)
            yield self.drafts
        finally:
            if not self._committed.exists():
                shutil.rmtree(self.work, ignore_errors=True)
            with suppress(OSError):  # it holds a result
                for folder in made:
                    folder.rmdir()

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yields a folder to fill, summary included. Files that the user added are kept."""
        with writing(self.path):
            shutil.rmtree(self._staged, ignore_errors=True)
            self._staged.mkdir(parents=True)
            yield self._staged
            ours = _listed_files(self.path)
            for new in self._staged.iterdir():
                if new.name not in ours and (self.path / new.name).exists():
                    raise InputError(
                        f"{self.path / new.name} was not written by cosim, and the result has a "
                        f"file of that name. Move the file away, and run the command again."
                    )
            self._staged.rename(self._committed)
            self._move_into_place()

    def _move_into_place(self) -> None:
        if (self._committed / SUMMARY).exists():
            new = _listed_files(self._committed)
            for outdated in _listed_files(self.path) - new:
                (self.path / outdated).unlink(missing_ok=True)
            # Without its summary, a folder in between is no result to any reader.
            (self.path / SUMMARY).unlink(missing_ok=True)
            for file in sorted(self._committed.iterdir(), key=lambda file: file.name == SUMMARY):
                file.replace(self.path / file.name)
        shutil.rmtree(self.work)


def _read_summary(folder: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if isinstance(summary, dict) and {"format", "files", "command"} <= summary.keys():
            return summary
    return None


def _listed_files(folder: Path) -> set[str]:
    summary = _read_summary(folder)
    return {Path(name).name for name in summary["files"]} if summary else set()
