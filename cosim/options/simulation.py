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
    vmin: float | None = option(None, "Lower voltage limit; else the feeder's NormVminpu.", "PU")
    vmax: float | None = option(None, "Upper voltage limit; else the feeder's NormVmaxpu.", "PU")


@dataclass(frozen=True, kw_only=True)
class Resumable(Parallel):
    resume: bool = run_option(False, "Carry on with the interrupted run in the result folder.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.out is not None or not self.resume, "--resume needs a folder: give --out.")


@dataclass(frozen=True, kw_only=True)
class AnnualOptions(Resumable, VoltageLimits, Controlled, Seeded, SamplerOptions, SeveralCases):
    indicators: OwnIndicators | None = option(
        None,
        "By name, functions of a `Step` that give a number. Each is integrated over the hours, "
        "and reported like a built-in indicator: a power in kW becomes an energy in kWh.",
        on_the_command_line="absent",
    )
    record: bool = run_option(False, "Keep every hourly voltage, current, power and setting.")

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
        "Stop at this standard error, as a share of mean loss and violation.",
        "SHARE",
        POSITIVE,
    )
    max_samples: int | None = sampling_option(
        None, "Stop here at the latest; else at 300 weeks or 30 years.", "N", *whole(2, 1_000_000)
    )
    violation_tolerance: float = sampling_option(
        0.01, "A standard error that is small enough for a rare violation.", "PU_H", NOT_NEGATIVE
    )
    engine: EngineName = run_option("opendss", "batch is far quicker, and OpenDSS audits it.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            not (self.samples and self.max_samples), "Give --samples or --max-samples, not both."
        )
