"""What a method makes of one snapshot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cosim.arrays import Array, Bools, Floats, Ints
from cosim.errors import ConvergenceError, StudyError, UnobservableError
from cosim.estimation.flow_rows import FlowRows
from cosim.estimation.problem import Estimate, Problem
from cosim.estimation.uncertainty import Uncertainty, uncertainty
from cosim.metering.adjustables import Adjustable
from cosim.network.equipment import Device


class Setting(NamedTuple):
    device: Device
    value: float
    reported: float
    probability: float
    expected: float
    """As reported, or else as written. NaN if a control moves it and it is not reported."""


class Findings(NamedTuple):
    """What was found beside the state."""

    settings: Sequence[Setting] = ()
    overruled: Bools | bool = False
    """The pseudo-readings whose loads were found far out."""
    price: float = 0.0
    """What the priors that were widened add to the objective."""
    is_source_off: bool = False
    v_variance: Floats | float = 0.0
    """The variance that other possible topologies add to each magnitude."""
    means: Mapping[Adjustable, float] = {}
    """The mean of each setting that is in doubt. The state is estimated at these means."""


@dataclass(frozen=True, eq=False)
class Answer:
    problem: Problem | None
    """With every reading and no parameters. None if the snapshot's settings are impossible."""
    estimate: Estimate | None
    failure: str = ""
    iterations: int = 0
    is_observable: bool = True
    stated: tuple[Floats, Floats] | None = None
    """The deviations of magnitudes and angles as a user's method states them."""
    findings: Findings = field(default_factory=Findings)

    @property
    def rejected(self) -> Bools:
        """The readings that the method threw out, and the pseudo-readings that meters overruled."""
        assert self.problem is not None and self.estimate is not None
        overruled = self.findings.overruled & ~np.isnan(self.problem.values)
        rejected: Bools = self.estimate.rejected(self.problem) | overruled
        return rejected

    def uncertainty(self, flows: FlowRows | None = None) -> Uncertainty | None:
        if self.estimate is None:
            return None
        if self.stated is None:
            found = uncertainty(self.estimate, flows)
            return replace(found, v_std_pu=np.sqrt(found.v_std_pu**2 + self.findings.v_variance))
        return Uncertainty(*self.stated)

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
        objective = estimate.objective + self.findings.price
        status["objective"], status["source_released"] = objective, self.findings.is_source_off
        status["rejected"] = int(estimate.rejected(posed)[~posed.is_pseudo].sum())
        if spread:
            status |= {
                name: each.item() for name, each in tested(objective, spread.freedom).items()
            }
        if island := posed.model.network.island:
            status["frequency_hz"] = (
                estimate.state[posed.model.state_size - 1].real * island.nominal_hz
            )
            status["frequency_std_hz"] = (
                spread.frequency_std_pu if spread else np.nan
            ) * island.nominal_hz
        return status


def tested(objective: Floats | float, freedom: Ints | int) -> dict[str, Array]:
    """The χ² test's columns. The p-value is the chance of so large an objective."""
    chance = np.where(freedom, chdtrc(freedom, objective), np.nan)
    return {"freedom": np.asarray(freedom), "p_value": chance}


def settings_table(times: pd.Index, settings: Sequence[Sequence[Setting]]) -> pd.DataFrame:
    """From those of each snapshot."""
    numbers: dict[int, int] = {}
    rows: list[Setting] = []
    for found in settings:  # snapshots that were solved together share theirs
        if id(found) not in numbers:
            numbers[id(found)] = len(rows)
            rows += found
    counts = np.array([len(found) for found in settings], dtype=int)
    firsts = np.array([numbers[id(found)] for found in settings], dtype=int)
    picks = np.arange(counts.sum()) + (firsts + counts - counts.cumsum()).repeat(counts)
    columns = {
        "element": np.array([each.device.branch for each in rows], dtype=object),
        "kind": np.array([each.device.reading_kind for each in rows], dtype=object),
    }
    values = np.reshape([each[1:] for each in rows], (-1, 4)).T
    columns |= zip(Setting._fields[1:], values, strict=True)
    return pd.DataFrame({"time": times.repeat(counts)} | {k: v[picks] for k, v in columns.items()})


def error_for(status: pd.Series) -> StudyError:
    return (ConvergenceError if status["observable"] else UnobservableError)(status["problem"])
