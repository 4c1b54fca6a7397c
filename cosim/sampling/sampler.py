"""The public `Sampler`."""

from collections.abc import Collection, Mapping
from functools import cached_property
from numbers import Integral
from typing import Self

import pandas as pd

from cosim.errors import counted, require, with_arguments
from cosim.feeder.cases import open_feeder
from cosim.feeder.feeder import Feeder
from cosim.options.docstrings import documented
from cosim.options.sampling import SamplerOptions, Seeded
from cosim.options.types import Correlation, PathLike, Period, Stamps, TableSource, TableSources
from cosim.sampling.assigning import assign_cases
from cosim.sampling.assignment import Assignment
from cosim.sampling.expectation import Expectation
from cosim.sampling.history import time_stamps
from cosim.sampling.power_tables import power_table
from cosim.sampling.series import SeriesSampler
from cosim.sampling.strata import TooShortError
from cosim.tables.inputs import Inputs


@documented(SamplerOptions, feeder="The feeder whose loads and generators are drawn.")
class Sampler:
    """Draws synthetic weeks or years of a feeder's loads and generation from a history.

    Examples
    --------
    >>> sampler = cosim.Sampler("ieee13")
    >>> week = sampler.draw(seed=0)
    >>> week.shape
    (168, 30)
    >>> list(week.columns[:2])
    ['load.634a_kw', 'load.634a_kvar']
    """

    def __init__(
        self,
        feeder: Feeder | PathLike,
        *,
        history: TableSources | None = None,
        reactive: TableSources | None = None,
        start: str | None = None,
        step: str | None = None,
        timezone: str | None = None,
        stamps: Stamps | None = None,
        unit: str | None = None,
        assign: TableSource | None = None,
        period: Period = SamplerOptions.period,
        correlation: Correlation = SamplerOptions.correlation,
        stratified: bool = False,
    ) -> None:
        options = SamplerOptions.pick(locals())
        opened = open_feeder(Inputs(), feeder)
        self._read(Inputs(), {opened._case_name: opened}, options)

    def draw(self, seed: int = Seeded.seed, sample: int = 1) -> pd.DataFrame:
        """Draw one synthetic week or year.

        Parameters
        ----------
        seed : int, default 0
            The same seed gives the same draws.
        sample : int, default 1
            The number of the sample. `assess` runs the same samples for the same seed and options.

        Returns
        -------
        DataFrame
            The table has a row for each hour, and can be given to `Simulation.run`. A week begins
            on a Monday, and its dates lie in its season. The columns `ELEMENT_kw` and
            `ELEMENT_kvar` hold the power that a load draws or a generator produces.

            An element that follows one of the feeder's own loadshapes has no columns. Instead,
            `loadshape.NAME` holds the values of that loadshape, and `loadshape.NAME_q` holds its
            reactive values.

        Examples
        --------
        >>> week = cosim.Sampler("ieee13").draw(seed=1, sample=3)
        >>> week.index[0].day_name()
        'Monday'
        """
        Seeded(seed=seed)
        require(
            isinstance(sample, Integral) and sample > 0,
            "`sample` must be a whole number from 1 up.",
        )
        drawn = next(self._series.draw(seed, sample - 1))
        days = self._series.days + pd.Timedelta(days=self._series.days_to_its_season(drawn))
        return power_table(self._series.history, self._assignment, drawn.series, time_stamps(days))

    @property
    def history(self) -> pd.DataFrame:
        """The history itself, as a table like that of `draw`.

        It has no columns for the feeder's own loadshapes. OpenDSS reads those at each row's time.
        """
        history, assignment = self._assigned.history, self._assignment.on_the_clock()
        return power_table(history, assignment, history.power, time_stamps(history.days))

    @property
    def notes(self) -> list[str]:
        """What cosim assumed or left out when it read the history and assigned it to elements."""
        return list(map(with_arguments, self._inputs.notes))

    def __repr__(self) -> str:
        history, [title, *_] = self._assigned.history, [f._title for f in self._feeders.values()]
        return (
            f"<Sampler of {self._options.period}s for {title}: "
            f"{counted(len(history.names), 'series')}, {counted(len(history.days), 'day')}>"
        )

    @classmethod
    def _of_cases(
        cls,
        inputs: Inputs,
        feeders: Mapping[str, Feeder],
        options: SamplerOptions,
        steps_an_hour: int = 1,
        also_used: Collection[str] = (),
    ) -> Self:
        """All the cases get the same draws. With steps, the history keeps its detail."""
        sampler = cls.__new__(cls)
        sampler._read(inputs, feeders, options, steps_an_hour, also_used)
        return sampler

    def _read(
        self,
        inputs: Inputs,
        feeders: Mapping[str, Feeder],
        options: SamplerOptions,
        steps_an_hour: int = 1,
        also_used: Collection[str] = (),
    ) -> None:
        self._inputs, self._feeders, self._options = inputs, feeders, options
        circuits = {name: feeder._circuit for name, feeder in feeders.items()}
        location = next(iter(feeders.values()))._location
        self._assigned = assign_cases(inputs, location, circuits, options, steps_an_hour, also_used)

    @cached_property
    def _series(self) -> SeriesSampler:
        """Made when needed, for a history may be too short to draw from and still be replayed."""
        options = self._options
        series = SeriesSampler(
            self._assigned.history, options.correlation, options.period, options.stratified
        )
        self._inputs.note(*series.notes)
        return series

    @property
    def _can_draw(self) -> bool:
        try:
            return bool(self._series)
        except TooShortError:
            return False

    @property
    def _assignment(self) -> Assignment:
        return next(iter(self._assigned.assignments.values()))

    def _expectation(self) -> Expectation:
        [(name, feeder)] = self._feeders.items()
        return self._assigned.expectation(name, feeder._circuit)

    def _identity(self) -> object:
        return self._feeders, self._inputs.checksums, self._options
