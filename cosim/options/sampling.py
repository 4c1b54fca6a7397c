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
        "A file of load or generation over time. It may have a column for each series, or be a "
        "utility's meter export. You can give several files. Without one, the feeder's yearly "
        "shapes or the bundled year are used.",
        "FILE",
    )
    reactive: TableSources | None = data_option(
        None,
        "A table of reactive power in kvar, with the same column names as the history.",
        "FILE",
    )
    start: str | None = data_option(
        None, "The first time of a history that has no time column.", "DATE"
    )
    step: str | None = data_option(
        None,
        "The time step of a history that has no time column, such as 15min. The default "
        "is an hour.",
        "LENGTH",
    )
    timezone: str | None = data_option(
        None,
        "The feeder's time zone, such as Europe/Rome or UTC-5. It also applies to times "
        "that state no zone.",
        "ZONE",
    )
    stamps: Stamps | None = data_option(
        None, "Whether each time of a history marks the start or the end of its interval."
    )
    unit: str | None = data_option(
        None,
        "The unit of the history's columns that state no unit, such as kW, kWh, W, MW or A.",
        "UNIT",
    )


@dataclass(frozen=True, kw_only=True)
class HistoryOptions(HistoryFiles):
    assign: TableSource | None = data_option(
        None,
        "A table that says which series drives which element. Its columns are element, series "
        "and scale. Several rows for one load are added. A series given to the source or a line "
        "is shared by the loads behind it.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Seeded(Options):
    seed: int = sampling_option(
        0,
        "The seed of the random numbers. The same seed gives the same result.",
        "N",
        *whole(0, 2**128),
    )


@dataclass(frozen=True, kw_only=True)
class Correlated(Options):
    correlation: Correlation = sampling_option(
        "space-time",
        "How the draws are correlated. space-time keeps the history's own dependence between "
        "series and hours. space-time-normal keeps only their normal correlation. space keeps "
        "only the correlation between series. none draws every value independently.",
        "KIND",
    )


@dataclass(frozen=True, kw_only=True)
class Stratified(Correlated):
    stratified: bool = sampling_option(
        False,
        (
            "Draw Latin hypercubes of 10 samples. This helps for whole years, and for the "
            "correlations space and none."
        ),
    )


@dataclass(frozen=True, kw_only=True)
class SamplerOptions(Stratified, HistoryOptions):
    period: Period = sampling_option(
        "week", "The length of one sample. Choose year to see how much years differ."
    )
