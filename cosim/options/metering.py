"""Which meters there are, and what goes wrong with them."""

from dataclasses import dataclass
from functools import partial

from cosim.errors import InputError, require
from cosim.options.declaration import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    Options,
    Rule,
    option,
)
from cosim.options.feeder import Balance
from cosim.options.sampling import Seeded
from cosim.options.timing import seconds_in
from cosim.options.types import GrossKind, Names, TableSource

estimator_option = partial(option, panel="Estimator")
_fault_option = partial(option, panel="Bad data")
_readings_option = partial(option, panel="Readings")

FAULT_FORMS = {
    "no-settings": "no-settings",
    "open": "open:LINE_OR_BANK",
    "tap": "tap:TRANSFORMER=RATIO",
    "impedance": "impedance=PCT",
    "unbalance": "unbalance=PCT",
    "bias": "bias:LOCATION=PCT",
    "reversed": "reversed:LOCATION",
    "phase": "phase:LOCATION",
}


@dataclass(frozen=True, kw_only=True)
class Metered(Balance):
    meters: TableSource | None = option(
        None,
        "A meter plan: type,location,terminal,error_pct. Else a bundled feeder's own plan, or "
        "meters at the source alone.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Exported(Options):
    """How readings that come from a SCADA system or a historian are to be taken."""

    tags: TableSource | None = _readings_option(
        None,
        "A tag map: tag,kind,location,terminal,phase, and optionally unit, scale and error_pct. "
        "The readings are then a historian's export, with a column for each tag or a row for "
        "each value.",
        "FILE",
    )
    meters: TableSource | None = _readings_option(
        None, "A meter plan, whose accuracies give a sigma to each reading that has none.", "FILE"
    )
    window: str | None = _readings_option(
        None,
        "Take the rows within each window of this length, such as 1min, as one snapshot. A value "
        "then holds until its meter reports again.",
        "LENGTH",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            window_seconds(self.window)


def window_seconds(window: str) -> float:
    seconds = seconds_in(window)
    if not 0.001 <= seconds <= 86_400:
        raise InputError(
            f"--window '{window}' is not a length of time from 1ms to 24h, such as 10s or 1min."
        )
    return seconds


@dataclass(frozen=True, kw_only=True)
class Noise(Options):
    rho: float = estimator_option(
        0.0,
        "The correlation between one meter's P and Q errors. It makes pseudo-readings "
        "independent of each other, as in the papers.",
        "RHO",
        Rule(lambda rho: -1 < rho < 1, "must lie between -1 and 1, and be neither"),
    )


@dataclass(frozen=True, kw_only=True)
class MetersOptions(Seeded, Noise, Metered):
    pass


@dataclass(frozen=True, kw_only=True)
class FaultOptions(Options):
    gross_rate: float = _fault_option(0.0, "The share of readings that are wrong.", "SHARE", SHARE)
    gross_count: int = _fault_option(
        0,
        "Exactly this many gross errors in each snapshot, in place of a share.",
        "N",
        NOT_NEGATIVE,
    )
    gross_kind: GrossKind = _fault_option("offset", "How a wrong reading is wrong.")
    gross_size: float = _fault_option(20.0, "The size of an offset.", "SIGMAS", POSITIVE, FINITE)
    dropout: float = _fault_option(0.0, "The share of readings that are lost.", "SHARE", SHARE)
    stale_taps: float = _fault_option(
        0.0, "The share of tap and bank reports that repeat the last.", "SHARE", SHARE
    )
    fault: Names | None = _fault_option(
        None,
        "A lasting fault of the feeder or of a meter, which the estimator is not told of: "
        f"{', '.join(FAULT_FORMS.values())}. Give several to combine them.",
        "FAULT",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not (self.gross_rate and self.gross_count), "Give --gross-rate or --gross-count.")
