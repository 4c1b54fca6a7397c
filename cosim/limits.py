"""How large an input may be. Each limit is far above real use, and is checked before the work."""

from dataclasses import dataclass

from cosim.errors import InputError


@dataclass(frozen=True)
class Limit:
    most: int
    what: str

    def check(self, count: float, where: str = "") -> None:
        """Raises `InputError` if told where, else a `ValueError` for the caller to place."""
        if count > self.most:
            reason = f"beyond cosim's limit of {self.most:,} {self.what}"
            raise InputError(f"{where} is {reason}.") if where else ValueError(f"this is {reason}")


FILE_BYTES = Limit(2_000_000_000, "bytes in a file, unpacked")
TABLE_CELLS = Limit(300_000_000, "cells in a table, counted to its last row and column")
FEEDER_BYTES = Limit(2_000_000_000, "bytes in a feeder's files")
FEEDER_LINES = Limit(2_000_000, "commands in a feeder")
REDIRECTS = Limit(10_000, "Redirects in a feeder")
NESTING = Limit(50, "Redirects within each other")
CONDUCTORS = Limit(100, "phases, conductors, windings or steps in an element")
SHAPE_POINTS = Limit(40_000_000, "points in a shape or curve")
ITERATIONS = Limit(100_000, "iterations")
NODES = Limit(1_000_000, "nodes in a feeder")
RESULT_CELLS = Limit(1_000_000_000, "values in a result table")
HELD_CELLS = Limit(RESULT_CELLS.most, "values in a result table that is not written with --out")
WRITTEN_CELLS = Limit(50_000_000_000, "values in a result table")
COMPILE_SECONDS = 900
