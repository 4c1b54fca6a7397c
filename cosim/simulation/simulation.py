"""The public `Simulation`."""

import warnings
from collections.abc import Iterator
from copy import copy
from zlib import crc32

import pandas as pd

from cosim.engines.opendss.circuit import TRUTH_TOLERANCE
from cosim.errors import counted, some
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.network.equipment import Feeds
from cosim.options.docstrings import documented
from cosim.options.simulation import Controlled
from cosim.options.types import Controllers, PathLike
from cosim.sampling.history import HOURS, days_into_year
from cosim.sampling.power_tables import read_power_table, rows_an_hour
from cosim.simulation.functions import UserFunctions, name_of
from cosim.simulation.loop import Hours, TimeLoop
from cosim.simulation.step import Step
from cosim.tables.inputs import Inputs


@documented(Controlled, feeder="The feeder to run.")
class Simulation:
    """Steps a feeder through time in OpenDSS, with its controls and any of yours acting.

    Examples
    --------
    >>> def switch_off_at_night(step):
    ...     step.set("capacitor.cap1", closed=6 <= step.time.hour < 22)
    >>> simulation = cosim.Simulation("ieee13", controllers=[switch_off_at_night])
    >>> week = cosim.Sampler("ieee13").draw(seed=0)
    >>> print(sum(step.settings["capacitor.cap1"] for step in simulation.run(week)))
    112.0
    """

    def __init__(
        self, feeder: Feeder | PathLike, *, controllers: Controllers | None = None
    ) -> None:
        self._feeder = open_feeder(Inputs(), feeder)
        self._functions = UserFunctions.of(controllers)

    def run(self, table: pd.DataFrame) -> Iterator[Step]:
        """Solve each row of a table, beginning as OpenDSS's own run of the feeder does.

        Every run starts from the feeder as written. The controllers are used as they are, not
        copied, so you can look at them afterwards.

        Parameters
        ----------
        table : DataFrame
            The powers, indexed by time, as `Sampler.draw` gives them. A column `ELEMENT_kw` drives
            an element as a history does. Without a column `ELEMENT_kvar`, the element keeps its
            rated power factor. An element with no column follows its own loadshape, as in
            OpenDSS's yearly mode, or stays at its rating. The rows are whole hours, or equal parts
            of an hour down to a second. With parts of an hour, the controls act as they do in a
            replay at that `resolution`.

        Returns
        -------
        iterator of Step
            There is one step for each row, or several if the feeder's own loadshapes have shorter
            intervals. If a step fails, its `converged` is False and a warning is issued.

        Examples
        --------
        >>> hours = pd.date_range("2024-06-01", periods=3, freq="h")
        >>> table = pd.DataFrame({"load.671_kw": [500, 1000, 1500]}, hours)
        >>> steps = cosim.Simulation("ieee13").run(table)
        >>> [round(step.powers.loc["load.671", "p_kw"]) for step in steps]
        [500, 1000, 1500]
        """
        rows, simulation = rows_an_hour(table), copy(self)
        simulation._feeder = feeder = self._feeder._for_steps(rows)
        feeds, values = read_power_table(table, feeder._circuit)
        shapes, times = feeder._circuit.shapes, table.index
        if ignored := [name for name in shapes.ignored if name not in feeds.elements]:
            warnings.warn(
                f"OpenDSS's {shapes.mode} mode does not follow the shape of {some(ignored, 3)}. "
                f"Add a column for the element to the table, or give it the shape as yearly=.",
                stacklevel=2,
            )
        hours = HOURS * days_into_year(times) + times.hour.to_numpy()
        clock = rows * hours + (60 * times.minute + times.second).to_numpy() * rows // 3600
        # The table picks the random stream, so that different tables get different meter noise.
        stream = crc32(clock.astype("<i8").tobytes() + values.tobytes())
        loop = simulation._loop(feeds, rows_an_hour=rows)
        return self._steps(loop, Hours(values, clock, times, 0, 1, stream))

    def __repr__(self) -> str:
        names = ", ".join(map(name_of, self._functions.controllers))
        return f"<Simulation of {self._feeder._title}{f' with {names}' * bool(names)}>"

    def _loop(
        self, feeds: Feeds, tolerance: float = TRUTH_TOLERANCE, rows_an_hour: int = 1
    ) -> TimeLoop:
        stepper = self._feeder._stepper(feeds, tolerance, rows_an_hour)
        return TimeLoop(stepper, self._feeder._title, self._functions)

    def _with(self, functions: UserFunctions) -> "Simulation":
        """A study's controllers and indicators are copied together."""
        other = copy(self)
        other._functions = functions
        return other

    def _identity(self) -> object:
        return self._feeder, self._functions.controllers

    @staticmethod
    def _steps(loop: TimeLoop, hours: Hours) -> Iterator[Step]:
        failed, size = 0, max(HOURS, loop.stepper.rows_an_hour)
        for first in range(0, len(hours.times), size):
            for step in loop.steps(hours.part(first, first + size)):
                failed += not step.converged
                if failed == 1 and not step.converged:
                    warnings.warn(f"A step failed, and has no values: {step}", stacklevel=2)
                yield step
        if failed > 1:
            warnings.warn(f"In all, {counted(failed, 'step')} failed.", stacklevel=2)
