"""What was found for a run of snapshots, as arrays with a row for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.arrays import Array, Complexes, Ints
from cosim.estimation.answer import Answer, Setting
from cosim.estimation.flow_rows import FlowRows
from cosim.estimation.problem import Estimate
from cosim.estimation.uncertainty import Uncertainty, discrepancies, normalized_residuals
from cosim.metering.model import MeasurementModel, as_parts
from cosim.triplets import Triplets

FLOW_KINDS = ("p", "q", "i")


class Details:
    """What only `estimate` lists, in per unit. A channel that is not in use has no value."""

    def __init__(self, count: int, channels: int, flow_rows: FlowRows) -> None:
        self.flow_rows = flow_rows
        self.values, self.sigmas, self.residuals, self.normalized = (
            np.full((count, channels), np.nan) for _ in range(4)
        )
        self.flows = np.empty((2, len(FLOW_KINDS), count, len(flow_rows)))
        """Values and deviations, by kind. They are left unset where there is no estimate."""

    def add_flows(
        self, rows: Ints | int, voltages: Complexes, currents: Complexes, spread: Uncertainty
    ) -> None:
        powers, (values, stds) = voltages * currents.conj(), self.flows
        values[0, rows], values[1, rows], values[2, rows] = powers.real, powers.imag, abs(currents)
        stds[:, rows] = np.nan if spread.flow_stds is None else spread.flow_stds

    def show_loads(self, row: int, loadings: Triplets, state: Complexes) -> None:
        """A pseudo-reading is listed against the load itself, as a meter would read it."""
        self.residuals[row] -= loadings.times(as_parts(state))

    def add_fit(self, row: int, answer: Answer, estimate: Estimate, spread: Uncertainty) -> None:
        problem, model, flow_rows = answer.problem, estimate.problem.model, self.flow_rows
        assert problem is not None
        self.add_flows(row, *flow_rows.of(flow_rows.phasors.on(model), estimate.state), spread)
        self.residuals[row] = model.residuals(problem.values, estimate.state)
        if model.loadings is not None:
            self.show_loads(row, model.loadings, estimate.state)
        if answer.stated is None:
            self.normalized[row] = normalized_residuals(estimate, spread)[0]
            unused = np.flatnonzero(estimate.rejected(problem))
            self.normalized[row, unused] = discrepancies(estimate, problem, unused)[0]
        if not estimate.models("v"):
            self.residuals[row, [not estimate.models(kind) for kind in model.kinds]] = np.nan
            self.flows[:, [not estimate.models(kind) for kind in FLOW_KINDS], row] = np.nan


class Estimates:
    """A snapshot with no estimate is NaN."""

    def __init__(
        self, model: MeasurementModel, count: int, deviations: bool, flows: FlowRows | None = None
    ) -> None:
        nodes, channels = len(model.network.nodes), len(model.channels)
        self.model, self.flow_rows = model, flows
        self.voltages = np.full((count, nodes), complex(np.nan, np.nan))
        self.stds = np.full((2, count, nodes), np.nan) if deviations else None
        """Of the magnitudes, and of the angles in radians."""
        self.is_rejected = np.zeros((count, channels), dtype=bool)
        self.settings: list[Sequence[Setting]] = [()] * count
        self.statuses: dict[str, Array] = {}
        self.add_status(np.arange(count), Answer(None, None).status(None))
        self.details = Details(count, channels, flows) if flows else None
        self.latest: Answer | None = None

    def add(self, row: int, answer: Answer) -> None:
        problem, estimate, details = answer.problem, answer.estimate, self.details
        spread = None if self.stds is None else answer.uncertainty(self.flow_rows)
        self.add_status(row, answer.status(spread))
        self.settings[row], self.latest = answer.findings.settings, answer
        self.voltages[row] = estimate.voltages if estimate else complex(np.nan, np.nan)
        self.is_rejected[row] = estimate is not None and answer.rejected
        if self.stds is not None:
            self.stds[:, row] = (spread.v_std_pu, spread.angle_std_rad) if spread else np.nan
        if details and problem:
            details.values[row], details.sigmas[row] = problem.values, problem.sigmas
            details.residuals[row] = details.normalized[row] = np.nan
            if estimate and spread:
                details.add_fit(row, answer, estimate, spread)

    def add_status(self, rows: Ints | int, status: Mapping[str, Any]) -> None:
        for name, values in status.items():
            if name not in self.statuses:
                kind = object if isinstance(values, str) else np.asarray(values).dtype
                blank = np.nan if kind == np.float64 else 0
                self.statuses[name] = np.full(len(self.voltages), blank, kind)
            self.statuses[name][rows] = values

    def status_table(self, index: pd.Index | None = None) -> pd.DataFrame:
        return pd.DataFrame(self.statuses, index)
