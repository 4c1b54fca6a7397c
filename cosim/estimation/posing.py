"""Pose snapshot after snapshot of the same channels on the same feeder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.arrays import Bools, Complexes, Floats
from cosim.errors import UnobservableError, require, require_choice
from cosim.estimation.bounded import SIGMAS_IN_A_BAND
from cosim.estimation.observability import require_observable
from cosim.estimation.problem import Problem
from cosim.metering.model import MeasurementModel
from cosim.metering.noise import SIGMAS_IN_AN_ERROR
from cosim.metering.places import Channel, Places
from cosim.metering.pseudo import PseudoReadings
from cosim.network.linear_flow import state_near
from cosim.network.model import Network

PSEUDO_SOURCES = ("ratings", "history", "forecast")
"""A forecast is the truth with an independent error, so only a simulation has one."""


@dataclass(frozen=True)
class Assumptions:
    pseudo: bool = True
    pseudo_error_pct: float = 50.0
    rho: float = 0.0
    known_source: bool = False
    pseudo_from: str = "forecast"
    pseudo_band_pct: float | None = None

    @property
    def has_forecast(self) -> bool:
        return self.pseudo and self.pseudo_from == "forecast"

    def __post_init__(self) -> None:
        require_choice("--pseudo-from", self.pseudo_from, PSEUDO_SOURCES)
        require(0 < self.pseudo_error_pct < np.inf, "--pseudo-error must be a percentage above 0.")
        if self.pseudo_band_pct is not None:
            require(
                0 < self.pseudo_band_pct < np.inf, "--pseudo-band must be a percentage above 0."
            )
            require(self.pseudo, "Give --pseudo-band or --no-pseudo, not both.")
        require(-1 < self.rho < 1, "--rho must lie between -1 and 1, and be neither.")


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
        self._verdicts: dict[bytes, str] = {}

    def model_on(self, network: Network) -> MeasurementModel:
        if not np.array_equal(network.entries, self._latest.network.entries):
            self._latest, self._start = self.model.on(network), state_near(network, self._solved)
        return self._latest

    def pseudo_readings(
        self, expected: tuple[Sequence[str], Complexes, Complexes] | None
    ) -> tuple[Floats, Floats]:
        """Pseudo-readings and their sigmas: from elements' means and spreads, else from ratings."""
        error_pct = self.assumptions.pseudo_error_pct
        if expected is None:
            values, sigmas = self.pseudo.from_ratings(error_pct)
        else:
            values, sigmas = self.pseudo.from_statistics(*expected, error_pct)
        return values, sigmas if self.assumptions.pseudo_band_pct is None else self.band_sigmas(
            values
        )

    def band_sigmas(self, values: Floats) -> Floats:
        assert self.assumptions.pseudo_band_pct is not None
        largest_pct = self.assumptions.pseudo_band_pct * SIGMAS_IN_AN_ERROR / SIGMAS_IN_A_BAND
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
            is_banded=self.assumptions.pseudo_band_pct is not None,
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
        return not self._verdict(problem)

    def require_observable(self, problem: Problem) -> None:
        if verdict := self._verdict(problem):
            raise UnobservableError(verdict)

    def _verdict(self, problem: Problem) -> str:
        """Checks each set of readings once, for taps do not change what can be seen."""
        key = np.packbits(np.isnan(problem.values)).tobytes()
        if key not in self._verdicts:
            try:
                require_observable(problem)
                self._verdicts[key] = ""
            except UnobservableError as error:
                self._verdicts[key] = str(error)
        return self._verdicts[key]
