"""Pose snapshot after snapshot of the same channels on the same feeder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.arrays import Array, Bools, Complexes, Floats, Ints
from cosim.errors import UnobservableError, with_flags
from cosim.estimation.bounded import SIGMAS_IN_A_BAND
from cosim.estimation.flow_rows import FlowRows
from cosim.estimation.load_prior import LoadPrior, LoadSpread
from cosim.estimation.observability import require_observable
from cosim.estimation.parameters import Parameters
from cosim.estimation.problem import Problem
from cosim.metering.model import MeasurementModel
from cosim.metering.network import MeteredNetwork
from cosim.metering.noise import SIGMAS_IN_AN_ERROR
from cosim.metering.places import Channel
from cosim.metering.pseudo import PseudoReadings
from cosim.metering.snapshots import Snapshots
from cosim.metering.tables import channel_labels
from cosim.network.linear_flow import state_near
from cosim.network.model import Network
from cosim.options.estimation import Assumptions
from cosim.sampling.expectation import Expectation

NO_WEIGHT_SIGMA = 1e6
"""In per unit. A reading with a larger sigma has been switched off, and is taken as a gap."""
_NO_ANGLE_SIGMA = 1e3


class Posed(NamedTuple):
    problem: Problem
    """On the network as it is reported, with no parameters."""
    spread: LoadSpread | None
    """None where the pseudo-readings are independent."""
    snapshots: Snapshots
    row: int
    """Its place among those."""

    @property
    def time(self) -> object:
        return self.snapshots.readings.times[self.row]


class ProblemBuilder:
    """The model's channels are the real ones, then the pseudo-readings."""

    def __init__(
        self,
        metered: MeteredNetwork,
        real: Sequence[Channel],
        assumptions: Assumptions,
        expectation: Expectation | None = None,
    ) -> None:
        self.metered, self.places, self.assumptions = metered, metered.places, assumptions
        self.real, self.real_count = tuple(real), len(real)
        self.pseudo = PseudoReadings(metered.places, real)
        self.model = MeasurementModel.of(metered.places, (*real, *self.pseudo.channels))
        self.parameters = Parameters(metered, assumptions)
        self.solved, self._start = metered.solved, (self.model, metered.solved)
        self._loads = LoadPrior(self.pseudo, metered, assumptions.pseudo_error, expectation)
        self._latest, self.has_history = self.model, expectation is not None
        self._complaints: dict[tuple[bytes, tuple[str, ...], bytes], str] = {}

    @cached_property
    def labels(self) -> dict[str, Array]:
        return {k: v.astype(object) for k, v in channel_labels(self.model.channels).items()}

    @cached_property
    def flow_rows(self) -> FlowRows:
        return FlowRows(self.metered.network)

    @cached_property
    def _tie_entries(self) -> Ints:
        """Those of the lines that the files open, which `open_lines` does not list."""
        written, branches = self.metered.as_written, self.metered.network.branches
        ties = [branches.index[line.branch] for line in self.metered.switches if not written[line]]
        return np.flatnonzero(np.isin(branches.row_branch[branches.entry_rows[0]], ties))

    def model_on(self, network: Network) -> MeasurementModel:
        """The measurement model on this network. The latest one is kept for the next call."""
        if network is self._latest.network:
            return self._latest
        if np.array_equal(network.entries, self.model.network.entries):
            return self.model
        if not np.array_equal(network.entries, self._latest.network.entries):
            self._latest = self.model.on(network)
        return self._latest

    def _start_on(self, model: MeasurementModel) -> Complexes:
        if model is not self.model and model is not self._start[0]:
            self._start = model, state_near(model.network, self.solved)
        return self.solved if model is self.model else self._start[1]

    def pseudo_readings(
        self, time: pd.Timestamp | pd.DatetimeIndex | None
    ) -> tuple[Floats, Floats, LoadSpread | None]:
        """With their sigmas, and how they stray together. A history needs the time.

        For several times, each array has a row for each.
        """
        values, sigmas, spread = self._loads.at(time)
        if self.assumptions.pseudo_band is not None:
            sigmas = self.band_sigmas(values)
        return values, sigmas, spread if self.assumptions.are_loads_correlated else None

    def band_sigmas(self, values: Floats) -> Floats:
        assert self.assumptions.pseudo_band is not None
        largest_pct = self.assumptions.pseudo_band * SIGMAS_IN_AN_ERROR / SIGMAS_IN_A_BAND
        return self.pseudo.sigmas(values, largest_pct)

    def pose(self, network: Network, values: Floats, sigmas: Floats) -> Problem:
        """`values` and `sigmas` cover every channel. Pseudo-readings give way to real ones."""
        values = np.where(sigmas > NO_WEIGHT_SIGMA, np.nan, values)
        is_kept, model = self._kept(values), self.model_on(network)
        return Problem(
            model=model,
            values=np.where(is_kept, values, np.nan),
            displaced=np.where(is_kept, np.nan, values),
            sigmas=sigmas,
            is_pseudo=np.arange(len(values)) >= self.real_count,
            start=self._start_on(model),
            rho=self.assumptions.rho,
            is_banded=self.assumptions.pseudo_band is not None,
            known_source=self.assumptions.known_source,
        )

    def moved(self, problem: Problem, network: Network, near: Complexes | None = None) -> Problem:
        """On another network, near a state. A dead section has no loads, and no angles."""
        model = self.model_on(network)
        start = self._start_on(model) if near is None else state_near(network, near)
        if model is not problem.model or start is not problem.start:
            problem = replace(problem, model=model, start=start)
        if not network.open_lines:
            return problem
        is_off = model.is_dead & problem.is_pseudo
        is_angle = model.is_dead & model.is_angle
        return replace(
            problem.without(is_off),
            displaced=None
            if problem.displaced is None
            else np.where(is_off, np.nan, problem.displaced),
            sigmas=np.where(is_angle, _NO_ANGLE_SIGMA, problem.sigmas),
        )

    def at_expected_load(self, problem: Problem) -> Complexes | None:
        """A start for least squares, where the pseudo-readings say more than the ratings do."""
        network, powers = problem.model.network, problem.with_displaced().values[self.real_count :]
        if self.assumptions.pseudo_from == "ratings" or network.island or np.isnan(powers).any():
            return None
        state, count = problem.start.copy(), len(network.nodes)
        volts = (network.wiring.across @ state[:count])[self.pseudo.ports]
        state[count + self.pseudo.ports] = -(
            powers.view(complex) / np.where(volts, volts, 1)
        ).conj()
        state[: network.state_size] = state_near(network, state)
        return state

    def as_reported(self, posed: Posed) -> Posed:
        """For a method that takes the network as it is told."""
        return posed._replace(problem=self.moved(posed.problem, posed.problem.model.network))

    def without(self, problem: Problem, rejected: Bools) -> Problem:
        """The problem less some readings, with the pseudo-readings back that they had displaced."""
        values = problem.with_displaced().without(rejected).values
        return replace(
            problem, values=np.where(self._kept(values) | problem.is_used, values, np.nan)
        )

    def _kept(self, values: Floats) -> Bools:
        needed = self.pseudo.needed(~np.isnan(values[: self.real_count])) & self.assumptions.pseudo
        return np.concatenate([np.ones(self.real_count, bool), needed])

    def is_observable(self, problem: Problem) -> bool:
        return not self._complaint(problem)

    def require_observable(self, problem: Problem) -> None:
        if complaint := self._complaint(problem):
            raise UnobservableError(complaint)

    def _complaint(self, problem: Problem) -> str:
        """Checks each set of readings once on each topology. Taps do not change what is seen."""
        network = problem.model.network
        ties = network.entries[self._tie_entries].tobytes()
        key = np.packbits(problem.is_used).tobytes(), network.open_lines, ties
        if key not in self._complaints:
            # Most sets hold every pseudo-reading and a voltage, and that is known to be enough.
            is_spare = ~problem.is_pseudo
            is_spare[np.argmax(problem.is_used & (problem.model.kinds == "v"))] = False
            fewer = problem.without(is_spare)
            if (
                fewer is not problem
                and problem.is_used[self.real_count :].all()
                and self.is_observable(fewer)
            ):
                return ""
            try:
                require_observable(problem.without_parameters())
                self._complaints[key] = ""
            except UnobservableError as error:
                self._complaints[key] = with_flags(error)
        return self._complaints[key]


class Series:
    """Some snapshots in per unit, to be posed one by one or in batches."""

    def __init__(
        self, builder: ProblemBuilder, snapshots: Snapshots, forecasts: Floats | None = None
    ) -> None:
        """`forecasts` are snapshots by values and sigmas by pseudo-readings."""
        self._builder, self.snapshots, self._forecasts = builder, snapshots, forecasts
        readings, units = snapshots.readings, builder.model.units[: builder.real_count]
        self.values = readings.values / units
        self.sigmas = _unless_changing(readings.sigmas) / units
        """Sigmas that never change are a single row."""
        self.has_changing_prior = forecasts is not None or builder.has_history

    def pseudo_readings(self, rows: Ints | int) -> tuple[Floats, Floats, LoadSpread | None]:
        if self._forecasts is not None:
            return self._forecasts[rows, 0], self._forecasts[rows, 1], None
        builder, clock = self._builder, self.snapshots.readings.clock
        return builder.pseudo_readings(clock[rows] if builder.has_history else None)

    def posed(self, row: int) -> Posed:
        network = self._builder.metered.network_with(self.snapshots.reported(row))
        values, sigmas, spread = self.pseudo_readings(row)
        values = np.concatenate([self.values[row], values])
        sigmas = np.concatenate([self.sigmas[row % len(self.sigmas)], sigmas])
        return Posed(self._builder.pose(network, values, sigmas), spread, self.snapshots, row)


def _unless_changing(sigmas: Floats) -> Floats:
    if len(sigmas) < 2 or not sigmas.strides[0]:
        return sigmas[:1]
    if (np.abs(sigmas[1] - sigmas[0]) > 0).any():
        return sigmas
    most: Floats = np.fmax.reduce(sigmas, keepdims=True)
    return sigmas if (np.fmin.reduce(sigmas) < most).any() else most
