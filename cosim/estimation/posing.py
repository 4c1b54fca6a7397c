"""Pose snapshot after snapshot of the same channels on the same feeder."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.errors import UnobservableError, with_flags
from cosim.estimation.bounded import SIGMAS_IN_A_BAND
from cosim.estimation.observability import require_observable
from cosim.estimation.problem import Problem
from cosim.metering.model import MeasurementModel
from cosim.metering.noise import SIGMAS_IN_AN_ERROR
from cosim.metering.places import Channel, Places
from cosim.metering.pseudo import PseudoReadings
from cosim.network.linear_flow import state_near
from cosim.network.model import Network
from cosim.options.estimation import Assumptions


class ProblemBuilder:
    """The model's channels are the real ones, then the pseudo-readings."""

    def __init__(
        self, places: Places, solved: Complexes, real: Sequence[Channel], assumptions: Assumptions
    ) -> None:
        """`solved` is any power flow of the network, from which estimates start."""
        self.assumptions = assumptions
        self.real_count = len(real)
        self.pseudo = PseudoReadings(places, real)
        self.model = MeasurementModel.of(places, (*real, *self.pseudo.channels))
        self._solved = self._start = solved
        self._latest = self.model
        self._complaints: dict[bytes, str] = {}

    def model_on(self, network: Network) -> MeasurementModel:
        """Whatever was posed before."""
        if np.array_equal(network.entries, self.model.network.entries):
            self._latest, self._start = self.model, self._solved
        elif not np.array_equal(network.entries, self._latest.network.entries):
            self._latest, self._start = self.model.on(network), state_near(network, self._solved)
        return self._latest

    def pseudo_readings(
        self, expected: tuple[Sequence[str], Complexes, Complexes] | None
    ) -> tuple[Floats, Floats]:
        """Pseudo-readings and their sigmas: from elements' means and spreads, else from ratings."""
        error_pct = self.assumptions.pseudo_error
        if expected is None:
            values, sigmas = self.pseudo.from_ratings(error_pct)
        else:
            values, sigmas = self.pseudo.from_statistics(*expected, error_pct)
        return values, sigmas if self.assumptions.pseudo_band is None else self.band_sigmas(values)

    def band_sigmas(self, values: Floats) -> Floats:
        assert self.assumptions.pseudo_band is not None
        largest_pct = self.assumptions.pseudo_band * SIGMAS_IN_AN_ERROR / SIGMAS_IN_A_BAND
        return self.pseudo.sigmas(values, largest_pct)

    def pose(self, network: Network, values: Floats, sigmas: Floats) -> Problem:
        """`values` and `sigmas` cover every channel. Pseudo-readings give way to real ones."""
        needed = self.pseudo.needed(~np.isnan(values[: self.real_count])) & self.assumptions.pseudo
        is_kept = np.append(np.ones(self.real_count, bool), needed)
        return Problem(
            model=self.model_on(network),
            values=np.where(is_kept, values, np.nan),
            displaced=np.where(is_kept, np.nan, values),
            sigmas=sigmas,
            is_pseudo=np.arange(len(values)) >= self.real_count,
            start=self._start,
            rho=self.assumptions.rho,
            is_banded=self.assumptions.pseudo_band is not None,
            known_source=self.assumptions.known_source,
            is_load_level_known=self.assumptions.has_forecast,
        )

    def without(self, problem: Problem, rejected: Bools) -> Problem:
        """The problem less some readings, with the pseudo-readings back that they had displaced."""
        values = problem.with_displaced().without(rejected).values
        return replace(
            problem, values=self.pose(problem.model.network, values, problem.sigmas).values
        )

    def is_observable(self, problem: Problem) -> bool:
        return not self._complaint(problem)

    def require_observable(self, problem: Problem) -> None:
        if complaint := self._complaint(problem):
            raise UnobservableError(complaint)

    def _complaint(self, problem: Problem) -> str:
        """Checks each set of readings once, for taps do not change what can be seen."""
        key = np.packbits(np.isnan(problem.values)).tobytes()
        if key not in self._complaints:
            try:
                require_observable(problem)
                self._complaints[key] = ""
            except UnobservableError as error:
                self._complaints[key] = with_flags(error)
        return self._complaints[key]
