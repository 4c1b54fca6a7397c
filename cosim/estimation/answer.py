"""One snapshot as a method is given it, and what the method makes of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cosim.arrays import Floats, Sparse
from cosim.errors import ConvergenceError, StudyError, UnobservableError
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.uncertainty import Uncertainty, uncertainty
from cosim.metering.snapshots import Snapshots


class Posed(NamedTuple):
    problem: Problem
    snapshots: Snapshots
    row: int
    """Its place among those."""


@dataclass(frozen=True, eq=False)
class Answer:
    problem: Problem | None
    """As it was posed. None if the snapshot's settings are impossible."""
    estimate: Estimate | None
    failure: str = ""
    iterations: int = 0
    is_observable: bool = True
    stated: tuple[Floats, Floats] | None = None
    """The deviations of magnitudes and angles as a user's method states them."""

    def uncertainty(self, outputs: Sparse | None = None) -> Uncertainty | None:
        if self.estimate is None:
            return None
        if self.stated is None:
            return uncertainty(self.estimate, outputs)
        sizes = 0 if outputs is None else outputs.shape[0], len(self.estimate.problem.values)
        of_outputs, normalized = (np.full(size, np.nan) for size in sizes)
        return Uncertainty(*self.stated, np.nan, of_outputs, normalized, 0)

    def status(self, spread: Uncertainty | None) -> dict[str, Any]:
        """Its row of snapshots.csv."""
        estimate, posed = self.estimate, self.problem
        status = {
            "converged": estimate is not None,
            "iterations": self.iterations,
            "objective": np.nan,
            "freedom": 0,
            "p_value": np.nan,
            "rejected": 0,
            "source_released": False,
            "observable": self.is_observable,
            "problem": self.failure,
        }
        if estimate is None or posed is None:
            return status
        status["objective"], status["source_released"] = (
            estimate.objective,
            estimate.problem.free_source,
        )
        status["rejected"] = int(estimate.rejected(posed)[~posed.is_pseudo].sum())
        if spread and spread.freedom:
            # The chance of so large an objective, were every sigma right.
            status |= {
                "freedom": spread.freedom,
                "p_value": chdtrc(spread.freedom, estimate.objective),
            }
        if island := posed.model.network.island:
            status["frequency_hz"] = estimate.state[-1].real * island.nominal_hz
            status["frequency_std_hz"] = (
                spread.frequency_std_pu if spread else np.nan
            ) * island.nominal_hz
        return status


def error_for(status: pd.Series) -> StudyError:
    return (ConvergenceError if status["observable"] else UnobservableError)(status["problem"])
