"""What a placement aims at, what it may choose from, and how it searches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from cosim.errors import require
from cosim.options.declaration import (
    FRACTION,
    NOT_NEGATIVE,
    PERCENTAGE,
    POSITIVE,
    Options,
    Rule,
    option,
    whole,
)
from cosim.options.estimation import Assumptions, WeightedAssumptions
from cosim.options.feeder import Balance
from cosim.options.meter_types import METER_TYPES, MeterTypeName
from cosim.options.metering import estimator_option
from cosim.options.sampling import HistoryOptions
from cosim.options.types import (
    MeterSearch,
    Names,
    PmuSearch,
    Risk,
    SimulatedPseudoSource,
    TableSource,
)

_target_option = partial(option, panel="Accuracy to reach")
_offer_option = partial(option, panel="Meters on offer")
_search_option = partial(option, panel="Search")


def _meter_error(default: float) -> float:
    rule = Rule(lambda pct: 0 < pct <= 100, "must be above 0 and at most 100")
    error: float = _offer_option(default, "A new meter's largest error, three sigmas.", "PCT", rule)
    return error


@dataclass(frozen=True, kw_only=True)
class AccuracyOptions(Options):
    v_error: float = _target_option(
        1.0, "The largest error of a voltage's magnitude.", "PCT", PERCENTAGE
    )
    angle_error: float = _target_option(
        5.0, "The largest error of its angle, against its shift from no load.", "PCT", PERCENTAGE
    )
    angle_floor: float = _target_option(
        0.05,
        "An angle error that always passes; 180 asks for magnitudes only.",
        "DEG",
        NOT_NEGATIVE,
    )
    probability: float = _target_option(
        0.95, "The probability with which every node must be so accurate.", "P", FRACTION
    )
    product: bool = _target_option(
        False, "Multiply the chances of magnitude and angle, as if they were independent."
    )


@dataclass(frozen=True, kw_only=True)
class PlacementAssumptions(HistoryOptions, WeightedAssumptions):
    pseudo_from: SimulatedPseudoSource | None = estimator_option(
        None,
        "Where the estimator's pseudo-readings will come from: as for estimate, the history if one "
        "is given, else ratings. A forecast is the papers' setting, and the default with --rho.",
    )
    known_settings: bool = estimator_option(
        False, "Taps and banks will be reported. They always are with a forecast."
    )

    @property
    def assumed(self) -> Assumptions:
        usual = "forecast" if self.rho else "ratings" if self.history is None else "history"
        return Assumptions.of(self, pseudo_from=self.pseudo_from or usual)

    @property
    def are_settings_known(self) -> bool:
        return self.known_settings or self.assumed.pseudo_from == "forecast"


@dataclass(frozen=True, kw_only=True)
class Installed(Balance):
    meters: TableSource | None = option(None, "The meters already there, as a meter plan.", "FILE")
    bar: Names | None = _offer_option(
        None, "Place nothing at these sites; separate them by commas.", "NAMES"
    )


@dataclass(frozen=True, kw_only=True)
class CandidateOptions(Installed):
    meter_error: float = _meter_error(1.0)
    meter_type: MeterTypeName | Sequence[MeterTypeName] | None = _offer_option(
        None, f"Offer only these types: {', '.join(METER_TYPES)}.", "TYPE"
    )
    cost: Mapping[str, float] | Names | None = _offer_option(
        None,
        f"The cost of a type, such as pmu=5. Else 1, and {METER_TYPES['pmu'].cost:g} for a PMU.",
        "TYPE=COST",
    )
    candidates: TableSource | None = _offer_option(
        None, "Offer just the meters of this plan, which may have costs.", "FILE"
    )
    allow: Names | None = _offer_option(None, "Place only at these buses or elements.", "NAMES")
    budget: float | None = _offer_option(
        None, "The most that the new meters may cost.", "COST", NOT_NEGATIVE
    )
    max_meters: int = _offer_option(
        30, "The most meters to add; 0 only scores those there.", "N", *whole(0, 100_000)
    )


@dataclass(frozen=True, kw_only=True)
class MeterSearchOptions(CandidateOptions):
    search: MeterSearch = _search_option("best", "best, or the ellipse rule of Raposo (2016).")
    risk: Risk = _search_option("analytic", "How the chance of too large an error is found.")
    precision: float = _search_option(
        0.05, "Draw enough to know the risk within this share of it.", "SHARE", FRACTION
    )
    draws: int | None = _search_option(
        None,
        "The number of draws for a Monte Carlo --risk, in place of that.",
        "N",
        *whole(1, 10**8),
    )
    check_draws: int | None = _search_option(
        None, "The number of draws for the final check; 0 skips it.", "N", *whole(0, 10**8)
    )


@dataclass(frozen=True, kw_only=True)
class PmuSearchOptions(Installed):
    count: int | None = option(
        None, "Place this many; else the fewest that see every bus.", "N", *whole(1, 1_000_000)
    )
    survive_loss: bool = option(False, "See every bus even when any one PMU is lost.")
    existing: Names | None = option(None, "Buses with a PMU, beside those in --meters.", "NAMES")
    meter_error: float = _meter_error(0.5)
    search: PmuSearch = _search_option("milp", "milp is exact; genetic follows Zeba and others.")
    runs: int = _search_option(
        100, "How many runs of the genetic algorithm.", "N", *whole(1, 100_000)
    )
    time_limit: float = _search_option(
        60.0, "After this time, milp gives its best plan and its gap.", "SECONDS", POSITIVE
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.count is not None or self.search == "milp", "--search=genetic needs --count.")
        require(
            self.count is None or not self.survive_loss,
            "--survive-loss is for the fewest PMUs, without --count.",
        )
