"""The one protocol of estimators, and the table of the built-in ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from cosim.errors import StudyError, UnobservableError, require, with_flags
from cosim.estimation.answer import Answer
from cosim.estimation.bad_data import wls_lnr
from cosim.estimation.bounded import bounded_wls
from cosim.estimation.correntropy import mcc, mcc_from
from cosim.estimation.decoupled import dc, decoupled, fast_decoupled
from cosim.estimation.fitting import Fit
from cosim.estimation.inference import Inference, Inferred, Memory
from cosim.estimation.own_method import OwnMethod
from cosim.estimation.parameters import Hypothesis
from cosim.estimation.phase import phase
from cosim.estimation.posing import Posed, ProblemBuilder
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.pseudo_flow import at_measured_load_level
from cosim.estimation.review import is_misfit
from cosim.estimation.wls import wls
from cosim.metering.constraints import Constraints
from cosim.metering.network import MeteredNetwork
from cosim.network.model import Network
from cosim.network.reactances import median_x_over_r
from cosim.options.estimation import Assumptions, Tuning
from cosim.options.types import Function, MethodName

_LOW_X_OVER_R = 2.5
_LOOK_FOR_ERRORS = "Check the readings for a gross error or a wrong tap"


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def remarks(self, network: Network, assumptions: Assumptions) -> list[str]:
        """Notes, if the method suits this network badly. Raises InputError if it cannot run."""

    @property
    def is_batched(self) -> bool:
        """Whether snapshots that fit plainly can be solved together by least squares."""

    def answer(
        self, inference: Inference, snapshot: Posed, before: Memory
    ) -> tuple[Answer, Memory]:
        """Returns the answer, and what the next snapshot should know of this one."""


class Algorithm(NamedTuple):
    solve: Callable[[Problem, Tuning], Estimate]
    remedy: str = f"{_LOOK_FOR_ERRORS}, or try --method=mcc."
    """What to try when it does not converge."""
    rejects_readings: bool = False
    takes_constraints: bool = False
    """Whether it can hold loads within bands, and generators to their droop laws."""
    is_batched: bool = False
    """Whether it is plain least squares, which many snapshots can share."""
    refine: Callable[[Problem, Estimate], Estimate] | None = None
    """A quicker way, from an estimate that fits all but a few bad readings."""
    at_low_x_over_r: str = ""
    """What a low X/R ratio does to a decoupled method. Such a method needs a balanced network."""
    caveat: str = ""
    """A note, for a method that solves a simpler model. Such a method checks observability."""


def _wls(problem: Problem, tuning: Tuning) -> Estimate:
    return (bounded_wls if problem.is_banded else wls)(
        replace(problem, linear_step=tuning.linear_step)
    )


def _untuned(solve: Callable[[Problem], Estimate]) -> Callable[[Problem, Tuning], Estimate]:
    return lambda problem, tuning: solve(problem)


_NEEDS_X = "A decoupled method needs a high X/R ratio. Try --method=wls."
ALGORITHMS: dict[MethodName, Algorithm] = {
    "wls": Algorithm(_wls, takes_constraints=True, is_batched=True),
    "wls-lnr": Algorithm(_untuned(wls_lnr), rejects_readings=True, refine=wls_lnr),
    "mcc": Algorithm(
        lambda problem, tuning: mcc(problem, tuning.kernel),
        f"{_LOOK_FOR_ERRORS}.",
        rejects_readings=True,
        takes_constraints=True,
        refine=mcc_from,
    ),
    "phase": Algorithm(_untuned(phase), rejects_readings=True),
    "decoupled": Algorithm(
        _untuned(decoupled), _NEEDS_X, at_low_x_over_r="may converge slowly or not at all"
    ),
    "fast-decoupled": Algorithm(
        _untuned(fast_decoupled), _NEEDS_X, at_low_x_over_r="is inaccurate"
    ),
    "dc": Algorithm(
        _untuned(dc),
        _NEEDS_X,
        at_low_x_over_r="is inaccurate",
        caveat=(
            "The dc method uses a simplified model. The error of that model is not included in "
            "the standard deviations, and it makes the objective larger."
        ),
    ),
}


class DroopLaws(Protocol):
    def obeyed(self, solve: Callable[[Constraints], Estimate]) -> Estimate: ...


def find_method(method: MethodName | Function, tuning: Tuning, metered: MeteredNetwork) -> Method:
    if callable(method):
        return OwnMethod(method, metered)
    return BuiltInMethod(method, tuning, metered.feeder._droop_laws(metered.places))


@dataclass(frozen=True)
class BuiltInMethod:
    name: MethodName
    tuning: Tuning
    droop_laws: DroopLaws | None = None

    @property
    def algorithm(self) -> Algorithm:
        return ALGORITHMS[self.name]

    def remarks(self, network: Network, assumptions: Assumptions) -> list[str]:
        able = " or ".join(name for name, each in ALGORITHMS.items() if each.takes_constraints)
        is_constrained = network.island or assumptions.pseudo_band is not None
        is_able = self.algorithm.takes_constraints or not is_constrained
        option = "--droop" if network.island else "--pseudo-band"
        require(is_able, f"With {option}, the method must be {able}, and not {self.name}.")
        require(
            not (network.island and assumptions.known_source),
            "--known-source cannot be used with --droop, because an island has no grid source.",
        )
        if self.name == "mcc" and self.tuning.kernel:
            return [
                "With --kernel, mcc does not use the sigmas of the readings. Its standard "
                "deviations and p-values assume that each sigma is a third of the kernel width."
            ]
        if not (risk := self.algorithm.at_low_x_over_r):
            return []
        require(network.is_balanced, f"--method={self.name} needs --balanced.")
        if (ratio := median_x_over_r(network)) >= _LOW_X_OVER_R:
            return []
        return [
            f"The median X/R ratio is {ratio:.2g}, which is too low for the method {self.name}. "
            f"It {risk} on such a feeder, so prefer --method=wls."
        ]

    @property
    def is_batched(self) -> bool:
        return self._is_plain_wls and not self.droop_laws

    @property
    def _is_plain_wls(self) -> bool:
        return self.algorithm.is_batched and self.tuning.linear_step == "hachtel"

    def answer(
        self, inference: Inference, snapshot: Posed, before: Memory
    ) -> tuple[Answer, Memory]:
        builder = inference.builder
        latest: list[Inferred] = []
        # Where every load is metered, pseudo-readings only guide the search, and have no level.
        has_level = snapshot.spread and snapshot.problem.is_pseudo[snapshot.problem.used].any()
        is_level_known = has_level or builder.assumptions.pseudo_from == "forecast"

        def solve(*laws: Constraints) -> Estimate:
            problem = replace(snapshot.problem, constraints=laws) if laws else snapshot.problem
            if (
                self.algorithm.rejects_readings
                and not is_level_known
                and builder.is_observable(problem)
            ):
                problem = at_measured_load_level(problem)
            latest[:] = [inference(snapshot._replace(problem=problem), before)]
            return self._estimate(builder, latest[0].topology.fit)

        try:
            if self.algorithm.caveat and not builder.is_observable(snapshot.problem):
                return self._as_reported(builder, snapshot), before
            estimate = self.droop_laws.obeyed(solve) if self.droop_laws else solve()
        except StudyError as error:
            is_observable = not isinstance(error, UnobservableError)
            failed = Answer(snapshot.problem, None, with_flags(error), is_observable=is_observable)
            return failed, before
        [inferred], iterations = latest, estimate.iterations
        if estimate.converged:
            plain, estimate = inferred.topology.fit.plain, estimate.with_dead_at_zero()
            answer = Answer(plain, estimate, iterations=iterations, findings=inferred.findings)
            return answer, inferred.memory
        remedy = self.algorithm.remedy
        if self.tuning.linear_step != "hachtel" and not self.algorithm.at_low_x_over_r:
            remedy = "The network may be too ill-conditioned for this --linear-step. Leave it out."
        failure = f"The estimate did not converge. {remedy}"
        return Answer(snapshot.problem, None, failure, iterations), before

    def _as_reported(self, builder: ProblemBuilder, snapshot: Posed) -> Answer:
        """For readings that suffice for the simpler model, but not to review the network."""
        plain = builder.as_reported(snapshot).problem
        posed = builder.parameters.added_to(plain, snapshot.spread, Hypothesis({}))
        return Answer(plain, self.algorithm.solve(posed.problem, self.tuning), iterations=1)

    def _estimate(self, builder: ProblemBuilder, fit: Fit) -> Estimate:
        """Raises UnobservableError rather than give a number for a blind node."""
        problem, guide = fit.posed.problem, fit.guide
        is_done = guide.converged and not (problem.is_banded or fit.review.suspects.any())
        if self._is_plain_wls and is_done:
            return guide
        is_cleared = guide.converged and not (
            fit.is_contested or problem.is_banded or self.tuning.kernel
        )
        is_cleared = is_cleared and not is_misfit(guide.objective, guide.problem.redundancy, 1e-3)
        if self.algorithm.refine and is_cleared:
            estimate = self.algorithm.refine(problem, guide)
        else:
            estimate = self.algorithm.solve(problem, self.tuning)
        rejected = estimate.rejected(problem)
        if not estimate.converged or builder.is_observable(problem.without(rejected)):
            return estimate
        # Two readings that contradict each other can both be rejected, and leave a gap.
        mended = builder.without(estimate.problem, rejected)
        builder.require_observable(mended)
        return wls(mended, estimate.state)
