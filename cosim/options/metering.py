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
        "A meter plan, with the columns type, location, terminal and error_pct. Without it, a "
        "bundled feeder uses its own plan, and any other has meters only at its source.",
        "FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Exported(Options):
    """How readings that come from a SCADA system or a historian are to be taken."""

    tags: TableSource | None = _readings_option(
        None,
        "A table that says what each SCADA tag measures. Its columns are tag, kind, location, "
        "terminal and phase, and optionally unit, scale and error_pct. The readings are then a "
        "historian's export, with a column for each tag or a row for each value.",
        "FILE",
    )
    meters: TableSource | None = _readings_option(
        None, "A meter plan, whose accuracies are used for the readings that have no sigma.", "FILE"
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
        "The correlation between the errors of P and Q in one meter. If it is not 0, the "
        "pseudo-readings of different loads are taken as independent.",
        "RHO",
        Rule(lambda rho: -1 < rho < 1, "must lie between -1 and 1, and be neither"),
    )


@dataclass(frozen=True, kw_only=True)
class MetersOptions(Seeded, Noise, Metered):
    pass


@dataclass(frozen=True, kw_only=True)
class FaultOptions(Options):
    gross_rate: float = _fault_option(
        0.0, "The share of readings that have a gross error.", "SHARE", SHARE
    )
    gross_count: int = _fault_option(
        0,
        "The exact number of gross errors in each snapshot. Give it in place of --gross-rate.",
        "N",
        NOT_NEGATIVE,
    )
    gross_kind: GrossKind = _fault_option(
        "offset",
        "The kind of gross error. A reading is moved by an offset, has its sign reversed, "
        "or is stuck at the day's first value.",
    )
    gross_size: float = _fault_option(
        20.0, "The size of a gross error of the kind offset.", "SIGMAS", POSITIVE, FINITE
    )
    dropout: float = _fault_option(0.0, "The share of readings that are lost.", "SHARE", SHARE)
    stale_taps: float = _fault_option(
        0.0,
        "The share of tap and bank reports that only repeat the previous report.",
        "SHARE",
        SHARE,
    )
    fault: Names | None = _fault_option(
        None,
        f"A lasting fault of the feeder or of a meter, which the estimator does not know about. "
        f"It is one of {', '.join(FAULT_FORMS.values())}. Give several to combine them.",
        "FAULT",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not (self.gross_rate and self.gross_count), "Give --gross-rate or --gross-count.")
