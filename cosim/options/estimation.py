"""What an estimator assumes, and how it solves."""

from dataclasses import dataclass

from cosim.errors import require
from cosim.options.declaration import FINITE, PERCENTAGE, POSITIVE, Options, Rule
from cosim.options.feeder import Balance, Islanding
from cosim.options.metering import Noise, estimator_option
from cosim.options.sampling import HistoryOptions
from cosim.options.types import (
    Function,
    LinearStepName,
    MethodName,
    PseudoSource,
    SimulatedPseudoSource,
)

METHODS_HELP = (
    "The estimation method. wls is weighted least squares. wls-lnr, mcc and phase also "
    "reject bad readings. With --balanced, you can also choose decoupled, fast-decoupled or "
    "dc."
)
OWN_METHOD_HELP = (
    "A method may also be a function of your own. It takes one snapshot's readings as a "
    "DataFrame, and an `EstimationModel` too if it has a parameter named `model`. It returns a "
    "DataFrame with `bus`, `phase`, `v_pu`, `angle_deg` and, if it can, `v_std_pu` and "
    "`angle_std_deg`; or it returns a `State`, or the model's state vector."
)
USUAL_UNBALANCE_PCT = 2.0
_MODEL_ERROR = Rule(lambda pct: 0 <= pct <= 100, "must be a percentage from 0 to 100")
PSEUDO_HELP = "Give pseudo-readings to the loads and generators that have no meter."


@dataclass(frozen=True, kw_only=True)
class SourceKnowledge(Options):
    known_source: bool = estimator_option(False, "Take the source's voltage setting as exact.")


@dataclass(frozen=True, kw_only=True)
class WeightedAssumptions(SourceKnowledge, Noise):
    pseudo: bool = estimator_option(True, PSEUDO_HELP)
    pseudo_error: float = estimator_option(
        50.0,
        "The largest error of a pseudo-reading, taken as three sigmas.",
        "PCT",
        PERCENTAGE,
        FINITE,
    )
    source_unbalance: float | None = estimator_option(
        None,
        f"The largest difference between one phase of the source and the mean of its phases, "
        f"taken as three sigmas. The default is {USUAL_UNBALANCE_PCT:g} unless the source is "
        f"known or the loads are a forecast. With 0 the source is exactly balanced.",
        "PCT",
        _MODEL_ERROR,
    )
    impedance_error: float = estimator_option(
        0.0,
        "The largest error of the lines' impedances, taken as three sigmas.",
        "PCT",
        _MODEL_ERROR,
    )


@dataclass(frozen=True, kw_only=True)
class BandedAssumptions(WeightedAssumptions):
    pseudo_band: float | None = estimator_option(
        None,
        "Keep each unmetered load within this band around its pseudo-reading. The "
        "pseudo-reading then has no weight.",
        "PCT",
        PERCENTAGE,
        FINITE,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        is_clear = self.pseudo or self.pseudo_band is None
        require(is_clear, "Give --pseudo-band or --no-pseudo, not both.")


@dataclass(frozen=True, kw_only=True)
class Assumptions(BandedAssumptions):
    pseudo_from: SimulatedPseudoSource = estimator_option(
        "forecast",
        "Where pseudo-readings come from. A forecast is the true power with a random error. The "
        "history gives the mean for that hour and season, and shows how the loads vary together.",
    )

    @property
    def has_forecast(self) -> bool:
        return self.pseudo and self.pseudo_from == "forecast"

    @property
    def are_loads_correlated(self) -> bool:
        """A forecast, a band and `rho` are the papers' models, which take them one by one."""
        is_a_paper_s = self.has_forecast or self.pseudo_band is not None or self.rho != 0
        return self.pseudo and not is_a_paper_s

    @property
    def remarks(self) -> list[str]:
        is_independent = self.pseudo and self.rho != 0 and self.pseudo_from != "forecast"
        remark = (
            "With --rho, pseudo-readings are independent of each other, as in the papers. Real "
            "loads vary together, so the standard deviations may be too small."
        )
        return [remark] * (is_independent and self.pseudo_band is None)

    @property
    def unbalance_pct(self) -> float:
        if self.source_unbalance is not None:
            return self.source_unbalance
        return 0.0 if self.known_source or self.pseudo_from == "forecast" else USUAL_UNBALANCE_PCT


@dataclass(frozen=True, kw_only=True)
class Tuning(Options):
    linear_step: LinearStepName = estimator_option(
        "hachtel", "How wls solves the linear system of each iteration."
    )
    kernel: float | None = estimator_option(
        None,
        "A fixed kernel width for mcc. It applies to residuals in per unit, not in sigmas.",
        "PU",
        POSITIVE,
    )


@dataclass(frozen=True, kw_only=True)
class DroopTolerance(Islanding):
    droop_error: float = estimator_option(
        0.0,
        "The largest difference between an island's generator and its droop laws, taken as "
        "three sigmas. It applies to the voltage, and to the power relative to the rating.",
        "PCT",
        _MODEL_ERROR,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not self.droop_error or self.droop is not None, "--droop-error goes with --droop.")


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(HistoryOptions, Tuning, BandedAssumptions, Balance):
    method: MethodName | Function = estimator_option(
        "wls", METHODS_HELP, "NAME", in_python=OWN_METHOD_HELP
    )
    pseudo_from: PseudoSource | None = estimator_option(
        None,
        "Where pseudo-readings come from. The history gives the mean for that hour and season, "
        "and shows how the loads vary together. The default is the history if you give one, and "
        "the ratings otherwise.",
        "",
        Rule(
            lambda name: name != "forecast",
            "takes ratings or history: real readings have no forecast",
        ),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        is_used = self.history is None or self.pseudo_from != "ratings"
        require(is_used, "--history is unused with --pseudo-from=ratings.")

    @property
    def assumptions(self) -> Assumptions:
        source = self.pseudo_from or ("ratings" if self.history is None else "history")
        return Assumptions.of(self, pseudo_from=source)
