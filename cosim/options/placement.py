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
_offer_option = partial(option, panel="Candidate meters")
_search_option = partial(option, panel="Search")


def _meter_error(default: float) -> float:
    rule = Rule(lambda pct: 0 < pct <= 100, "must be above 0 and at most 100")
    error: float = _offer_option(
        default, "The largest error of a new meter, taken as three sigmas.", "PCT", rule
    )
    return error


@dataclass(frozen=True, kw_only=True)
class AccuracyOptions(Options):
    v_error: float = _target_option(
        1.0, "The largest error that an estimated voltage magnitude may have.", "PCT", PERCENTAGE
    )
    angle_error: float = _target_option(
        5.0,
        "The largest error that an estimated angle may have, relative to its shift from no load.",
        "PCT",
        PERCENTAGE,
    )
    angle_floor: float = _target_option(
        0.05,
        "An angle error up to this size always passes. Give 180 if only the magnitudes matter.",
        "DEG",
        NOT_NEGATIVE,
    )
    probability: float = _target_option(
        0.95, "The probability with which every node must reach this accuracy.", "P", FRACTION
    )
    product: bool = _target_option(
        False,
        (
            "Multiply the probabilities for the magnitude and the angle, as if they were "
            "independent."
        ),
    )


@dataclass(frozen=True, kw_only=True)
class PlacementAssumptions(HistoryOptions, WeightedAssumptions):
    pseudo_from: SimulatedPseudoSource | None = estimator_option(
        None,
        "Where the estimator's pseudo-readings will come from. The default is the history if "
        "you give one, and the ratings otherwise. With --rho, the default is a forecast.",
    )
    known_settings: bool = estimator_option(
        False,
        (
            "Assume that the settings of taps and banks will be reported. With a forecast, "
            "this is always assumed."
        ),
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
    meters: TableSource | None = option(
        None, "A meter plan with the meters that are already installed.", "FILE"
    )
    bar: Names | None = _offer_option(
        None, "Place no meter at these buses or elements. Separate the names with commas.", "NAMES"
    )


@dataclass(frozen=True, kw_only=True)
class CandidateOptions(Installed):
    meter_error: float = _meter_error(1.0)
    meter_type: MeterTypeName | Sequence[MeterTypeName] | None = _offer_option(
        None,
        f"Choose only from these types of meter. The types are {', '.join(METER_TYPES)}.",
        "TYPE",
    )
    cost: Mapping[str, float] | Names | None = _offer_option(
        None,
        f"The cost of one type of meter, such as pmu=5. By default, a PMU costs "
        f"{METER_TYPES['pmu'].cost:g} and any other meter costs 1.",
        "TYPE=COST",
    )
    candidates: TableSource | None = _offer_option(
        None, "Choose only from the meters of this plan. It may have a column named cost.", "FILE"
    )
    allow: Names | None = _offer_option(
        None, "Place meters only at these buses or elements.", "NAMES"
    )
    budget: float | None = _offer_option(
        None, "The most that the new meters may cost.", "COST", NOT_NEGATIVE
    )
    max_meters: int = _offer_option(
        30,
        "The largest number of meters to add. Give 0 to score only the installed meters.",
        "N",
        *whole(0, 100_000),
    )


@dataclass(frozen=True, kw_only=True)
class MeterSearchOptions(CandidateOptions):
    search: MeterSearch = _search_option(
        "best",
        "The search method. best looks for the lowest cost, and ellipse follows the rule of "
        "Raposo (2016).",
    )
    risk: Risk = _search_option("analytic", "How the probability of too large an error is found.")
    precision: float = _search_option(
        0.05,
        "The relative precision of a Monte Carlo risk. It sets the number of draws.",
        "SHARE",
        FRACTION,
    )
    draws: int | None = _search_option(
        None,
        "The number of draws for a Monte Carlo risk. Give it in place of --precision.",
        "N",
        *whole(1, 10**8),
    )
    check_draws: int | None = _search_option(
        None,
        "The number of draws for the final check of the plan. Give 0 to skip the check.",
        "N",
        *whole(0, 10**8),
    )


@dataclass(frozen=True, kw_only=True)
class PmuSearchOptions(Installed):
    count: int | None = option(
        None,
        "The number of PMUs to place. Without it, the study finds the fewest that "
        "observe every bus.",
        "N",
        *whole(1, 1_000_000),
    )
    survive_loss: bool = option(False, "Observe every bus even if any one PMU is lost.")
    existing: Names | None = option(
        None, "Buses that already have a PMU, in addition to those in --meters.", "NAMES"
    )
    meter_error: float = _meter_error(0.5)
    search: PmuSearch = _search_option(
        "milp", "The search method. milp is exact, and genetic is the algorithm of Zeba and others."
    )
    runs: int = _search_option(
        100, "The number of runs of the genetic algorithm.", "N", *whole(1, 100_000)
    )
    time_limit: float = _search_option(
        60.0,
        "After this time, milp stops. It then says how far from the optimum its best plan may be.",
        "SECONDS",
        POSITIVE,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.count is not None or self.search == "milp", "--search=genetic needs --count.")
        require(
            self.count is None or not self.survive_loss,
            "--survive-loss is for the fewest PMUs, without --count.",
        )
