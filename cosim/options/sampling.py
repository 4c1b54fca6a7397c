"""Where load and generation come from, and how days are drawn."""

from dataclasses import dataclass
from functools import partial

from cosim.options.declaration import Options, option, whole
from cosim.options.types import Correlation, Period, Stamps, TableSource, TableSources

data_option = partial(option, panel="Load and generation")
sampling_option = partial(option, panel="Sampling")


@dataclass(frozen=True, kw_only=True)
class HistoryFiles(Options):
    history: TableSources | None = data_option(
        None,
        "One or more files of load or generation over time: a column for each series, or a "
        "utility's meter export. Else the feeder's yearly shapes, or the bundled year.",
        "FILE",
    )
    reactive: TableSources | None = data_option(
        None, "A table of kvar, under the history's column names.", "FILE"
    )
    start: str | None = data_option(
        None, "The first time of a history that has no time column.", "DATE"
    )
    step: str | None = data_option(
        None, "The time step of such a history, if not an hour: 15min, for example.", "LENGTH"
    )
    timezone: str | None = data_option(
        None, "The zone of the feeder and of times that state none: Europe/Rome, UTC-5.", "ZONE"
    )
    stamps: Stamps | None = data_option(
        None, "Whether each time of a history marks the start or the end of its interval."
    )
    unit: str | None = data_option(
        None, "The unit of a history's columns that state none: kW, kWh, W, MW, A.", "UNIT"
    )


@dataclass(frozen=True, kw_only=True)
class HistoryOptions(HistoryFiles):
    assign: TableSource | None = data_option(
        None,
        "A table, element,series,scale, for series not named after elements. Rows for one load add "
        "up. A series given to the source or a line is shared by the loads behind it.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Seeded(Options):
    seed: int = sampling_option(0, "The same seed gives the same result.", "N", *whole(0, 2**128))


@dataclass(frozen=True, kw_only=True)
class Correlated(Options):
    correlation: Correlation = sampling_option(
        "space-time",
        "space-time keeps the history's own correlation between series and hours, and "
        "space-time-normal its normal correlation. space keeps that between series alone. "
        "none draws every value by itself.",
        "KIND",
    )


@dataclass(frozen=True, kw_only=True)
class Stratified(Correlated):
    stratified: bool = sampling_option(
        False, "Draw in Latin hypercubes of 10, for years or with --correlation space or none."
    )


@dataclass(frozen=True, kw_only=True)
class SamplerOptions(Stratified, HistoryOptions):
    period: Period = sampling_option(
        "week", "What one sample is. Only years give the spread of years."
    )
