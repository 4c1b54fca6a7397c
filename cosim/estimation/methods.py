"""The estimators by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.arrays import alike
from cosim.errors import require, require_choice
from cosim.estimation.bad_data import wls_lnr
from cosim.estimation.bounded import bounded_wls
from cosim.estimation.correntropy import mcc
from cosim.estimation.decoupled import dc, decoupled, fast_decoupled
from cosim.estimation.phase import phase
from cosim.estimation.posing import Assumptions, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.pseudo_flow import at_measured_load_level
from cosim.estimation.source import with_source_checked
from cosim.estimation.steps import LINEAR_STEPS
from cosim.estimation.wls import wls
from cosim.network.model import Network
from cosim.network.reactances import median_x_over_r

_Estimator = Callable[[Problem], Estimate]
_ROBUST: dict[str, _Estimator] = {"wls-lnr": wls_lnr, "mcc": mcc, "phase": phase}
_DECOUPLED: dict[str, _Estimator] = {
    "decoupled": decoupled,
    "fast-decoupled": fast_decoupled,
    "dc": dc,
}
_METHODS: dict[str, _Estimator] = {"wls": wls, **_ROBUST, **_DECOUPLED}
_LOW_X_OVER_R = 2.5
_FEWEST_BATCHED = 3


@dataclass(frozen=True)
class Method:
    name: str
    linear_step: str = "hachtel"
    kernel_pu: float | None = None

    def __post_init__(self) -> None:
        require_choice("--method", self.name, _METHODS)
        require_choice("--linear-step", self.linear_step, LINEAR_STEPS)
        require(self.kernel_pu is None or self.kernel_pu > 0, "--kernel must be above 0.")

    @property
    def remedy(self) -> str:
        """What to try when it does not converge."""
        if self.name in _DECOUPLED:
            return "A decoupled method needs a high X/R; try --method wls."
        if self.linear_step != "hachtel":
            return "The network may be too ill-conditioned for this --linear-step; leave it out."
        return "Look for a gross error or a wrong tap" + ", or try mcc" * (self.name != "mcc") + "."

    def remarks(self, network: Network, assumptions: Assumptions) -> list[str]:
        """How the method suits this network, if badly. One that cannot run on it is refused."""
        is_special = network.island or assumptions.pseudo_band_pct is not None
        require(
            not is_special or self.name in ("wls", "mcc"),
            "--droop and --pseudo-band take wls or mcc.",
        )
        require(
            not (network.island and assumptions.known_source), "An island has no --known-source."
        )
        if self.name not in _DECOUPLED:
            return []
        require(network.is_balanced, f"--method {self.name} needs --balanced.")
        if (ratio := median_x_over_r(network)) >= _LOW_X_OVER_R:
            return []
        risk = "may converge slowly or not at all" if self.name == "decoupled" else "is inaccurate"
        return [f"The median X/R is {ratio:.2g}, too low for {self.name}, which then {risk}."]

    def head_starts(
        self, snapshots: ProblemBuilder, problems: Sequence[Problem]
    ) -> list[Estimate | None]:
        """For problems on one network: the estimates of those that can be solved batched."""
        found: list[Estimate | None] = [None] * len(problems)
        first = problems[0]
        if (
            (self.name, self.linear_step) != ("wls", "hachtel")
            or first.is_banded
            or first.model.network.island
        ):
            return found
        for group in alike(np.isnan([problem.values for problem in problems])):
            if len(group) >= _FEWEST_BATCHED and snapshots.is_observable(problems[group[0]]):
                from cosim.estimation.batched import batched_estimates

                for index, estimate in zip(
                    group, batched_estimates([problems[i] for i in group]), strict=True
                ):
                    found[index] = estimate
        return found

    def __call__(
        self, snapshots: ProblemBuilder, problem: Problem, head_start: Estimate | None = None
    ) -> Estimate:
        """Raises UnobservableError rather than give a number for a blind node."""
        if self.name == "dc":
            return dc(problem)
        snapshots.require_observable(problem)
        estimator = (
            partial(mcc, kernel_pu=self.kernel_pu) if self.name == "mcc" else _METHODS[self.name]
        )
        posed = at_measured_load_level(problem) if self.name in _ROBUST else problem
        if self.name == "wls":
            posed = replace(posed, linear_step=self.linear_step)
            estimator = bounded_wls if problem.is_banded else wls
        estimate = with_source_checked(estimator, posed, head_start)
        rejected = estimate.rejected(problem)
        if not estimate.converged or snapshots.is_observable(problem.without(rejected)):
            return estimate
        # Two readings that contradict each other can both be rejected, and leave a gap.
        mended = snapshots.without(estimate.problem, rejected)
        snapshots.require_observable(mended)
        return wls(mended, estimate.state)
