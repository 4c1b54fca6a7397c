"""The estimators by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from cosim.errors import require_choice
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.snapshots import Snapshots
from cosim.estimation.source import with_source_checked
from cosim.estimation.steps import LINEAR_STEPS
from cosim.estimation.wls import wls

_METHODS: dict[str, Callable[[Problem], Estimate]] = {"wls": wls}
METHODS = tuple(_METHODS)


@dataclass(frozen=True)
class Method:
    name: str
    linear_step: str = "hachtel"
    kernel: float | None = None

    def __post_init__(self) -> None:
        require_choice("--method", self.name, METHODS)
        require_choice("--linear-step", self.linear_step, LINEAR_STEPS)

    remedy = "Look for a gross error or a wrong tap."

    def remarks(self, network: object) -> list[str]:
        return []

    def __call__(self, snapshots: Snapshots, problem: Problem) -> Estimate:
        """Raises UnobservableError rather than give a number for a blind node."""
        snapshots.require_observable(problem)
        problem = replace(problem, linear_step=self.linear_step)
        return with_source_checked(_METHODS[self.name], problem)
