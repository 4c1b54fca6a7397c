"""What acts in a simulation, what is judged, and when a Monte Carlo run ends."""

from dataclasses import dataclass

from cosim.errors import require
from cosim.options.declaration import NOT_NEGATIVE, POSITIVE, Options, option, whole
from cosim.options.feeder import SeveralCases
from cosim.options.runtime import Parallel, run_option
from cosim.options.sampling import SamplerOptions, Seeded, sampling_option
from cosim.options.types import Controllers, EngineName, OwnIndicators


@dataclass(frozen=True, kw_only=True)
class Controlled(Options):
    controllers: Controllers | None = option(
        None,
        "Functions of a `Step`, called in order once OpenDSS's own controls have settled. If one "
        "changes a setting, the step is solved again and all are called again. After 100 rounds "
        "the step counts as failed. In a study, each sample gets a fresh copy of each controller.",
        on_the_command_line="absent",
    )


@dataclass(frozen=True, kw_only=True)
class VoltageLimits(Options):
    vmin: float | None = option(
        None, "The lower voltage limit. The default is the feeder's NormVminpu.", "PU"
    )
    vmax: float | None = option(
        None, "The upper voltage limit. The default is the feeder's NormVmaxpu.", "PU"
    )


@dataclass(frozen=True, kw_only=True)
class Resumable(Parallel):
    resume: bool = run_option(False, "Continue the interrupted run in the result folder.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out is not None or not self.resume, "--resume needs a folder: give --out.")


@dataclass(frozen=True, kw_only=True)
class AnnualOptions(Resumable, VoltageLimits, Controlled, Seeded, SamplerOptions, SeveralCases):
    indicators: OwnIndicators | None = option(
        None,
        "Your own indicators, by name. Each is a function that returns a number for a `Step`. "
        "Each is integrated over the hours, and reported like a built-in indicator: a power in "
        "kW becomes an energy in kWh.",
        on_the_command_line="absent",
    )
    record: bool = run_option(
        False,
        "Write every voltage, current, power and setting of every time step to Parquet files.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out is not None or not self.record, "--record needs a folder: give --out.")


@dataclass(frozen=True, kw_only=True)
class MonteCarloOptions(AnnualOptions):
    samples: int | None = sampling_option(
        None, "Draw exactly this many samples.", "N", *whole(1, 1_000_000)
    )
    cv: float = sampling_option(
        0.003,
        "Stop when the standard errors of the mean loss and violation are below this share of "
        "those means.",
        "SHARE",
        POSITIVE,
    )
    max_samples: int | None = sampling_option(
        None,
        "Never draw more samples than this. The default is 300 weeks or 30 years.",
        "N",
        *whole(2, 1_000_000),
    )
    violation_tolerance: float = sampling_option(
        0.01,
        "The mean violation is also accurate enough if its standard error is below this value.",
        "PU_H",
        NOT_NEGATIVE,
    )
    engine: EngineName = run_option(
        "opendss",
        "The power-flow engine. The batch engine is much faster, and OpenDSS checks some of "
        "its samples.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            not (self.samples and self.max_samples), "Give --samples or --max-samples, not both."
        )
