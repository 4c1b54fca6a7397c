"""What has been read, and what there is to say about it."""

from collections.abc import Collection, Iterable

from cosim.options.types import TableSource
from cosim.tables.reader import Convert, read_table
from cosim.tables.table import Table
from cosim.tables.watching import Watch, unwatched


class Inputs:
    """Gathers the notes and checksums of an object, or of a whole study."""

    def __init__(self) -> None:
        self.checksums: dict[str, str] = {}
        self.watch: Watch = unwatched
        self._notes: list[Iterable[str]] = []
        self._withdrawn: set[str] = set()

    @property
    def notes(self) -> list[str]:
        distinct = dict.fromkeys(note for notes in self._notes for note in notes)
        return [note for note in distinct if note not in self._withdrawn]

    def note(self, *notes: str) -> None:
        self._notes.append(notes)

    def withdraw(self, note: str) -> None:
        """Remove a note that is no longer true."""
        self._withdrawn.add(note)

    def read(
        self,
        source: TableSource,
        role: str,
        required: Collection[str] = (),
        optional: Collection[str] = (),
        convert: Convert = lambda content, name: None,
    ) -> Table:
        table = read_table(source, role, required, optional, convert, self.watch)
        self.checksums[role] = table.checksum
        self._notes.append(table.notes)  # a list that grows as the table is interpreted
        return table

    def include(self, other: "Inputs") -> None:
        self.checksums |= other.checksums
        self._notes += other._notes
