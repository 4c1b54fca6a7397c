"""One snapshot to estimate, and the answer that an estimator gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.estimation.linear import Factorization
from cosim.metering.model import MeasurementModel, real_rows
from cosim.metering.noise import correlated_partners
from cosim.metering.places import PHASOR_KINDS
from cosim.network.model import across

SOURCE_UNBALANCE_SIGMA = 0.02
"""Of each sequence component's two parts, once readings have shown that the source is off."""

_UNSEEN_SPREAD = 100
"""The spread of a state that nothing reads: this many times the feeder's whole load or voltage."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Values and sigmas are per unit, one for each channel. A value of NaN is no reading.

    Its rows are the readings, then what is assumed of the source, then Kirchhoff's law.
    """

    model: MeasurementModel
    values: Floats
    sigmas: Floats
    is_pseudo: Bools
    start: Complexes
    """A state of the network, near enough to linearise at."""
    displaced: Floats | None = None
    """The pseudo-readings that are not in use. They can still guide a search to its answer."""
    rho: float = 0.0
    known_source: bool = False
    is_load_level_known: bool = True
    """False when the pseudo-readings may all be off together, as ratings are at night."""
    linear_step: str = "hachtel"
    free_source: bool = False
    """Whether the source may be unbalanced, and turned to follow the phasor readings."""

    @cached_property
    def used(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))

    @cached_property
    def has_phasors(self) -> bool:
        return bool(np.isin(self.model.kinds[self.used], PHASOR_KINDS).any())

    @property
    def has_voltage_level(self) -> bool:
        """Losses and capacitors do hint at the level, but only through their exact ratings."""
        return self.known_source or "v" in self.model.kinds[self.used]

    def without(self, channels: Bools | Ints | int) -> "Problem":
        values = self.values.copy()
        values[channels] = np.nan
        return replace(self, values=values)

    def with_displaced(self) -> "Problem":
        if self.displaced is None:
            return self
        return replace(self, values=np.where(np.isnan(self.displaced), self.values, self.displaced))

    def residuals(self, state: Complexes) -> Floats:
        """Of every row, for one state or for one a row."""
        rows, targets, _ = self._assumptions
        of_readings = self.model.residuals(self.values, state)[..., self.used]
        parts = np.concatenate([state.real, state.imag], axis=-1)
        return np.concatenate([of_readings, targets - (rows @ parts.T).T], axis=-1)

    def rows(self, state: Complexes, jacobian: Sparse | None = None) -> Sparse:
        """`jacobian` is the model's at that state, for a caller who has it already."""
        jacobian = self.model.jacobian(state) if jacobian is None else jacobian
        return sparse.vstack([jacobian[self.used], self.linear_rows])

    @property
    def linear_rows(self) -> Sparse:
        """The rows after the readings', which do not depend on the state."""
        return self._assumptions[0]

    def factorize(self, state: Complexes, jacobian: Sparse | None = None) -> Factorization:
        return Factorization(self.rows(state, jacobian), self.covariance, self.damping)

    def objective(self, residuals: Floats) -> float:
        """rᵀ R⁻¹ r over the rows that are not exact."""
        scaled = residuals / np.where(self.row_sigmas > 0, self.row_sigmas, np.inf)
        partner, rho = self._pairs
        return float(np.sum(scaled * (scaled - rho * scaled[partner]) / (1 - rho**2)))

    @cached_property
    def row_sigmas(self) -> Floats:
        return np.concatenate([self.sigmas[self.used], self._assumptions[2]])

    @cached_property
    def covariance(self) -> Sparse:
        sigmas, (partner, rho) = self.row_sigmas, self._pairs
        rows = np.arange(len(sigmas))
        values = np.concatenate([sigmas**2, rho * sigmas * sigmas[partner]])
        return sparse.csr_array((values, (np.tile(rows, 2), np.append(rows, partner))))

    @cached_property
    def covariance_root(self) -> Sparse:
        """L with L Lᵀ = R, and a column for each row that is not exact."""
        sigmas, (partner, rho) = self.row_sigmas, self._pairs
        rows = np.arange(len(sigmas))
        shared = np.where(partner < rows, rho, 0)
        values = np.concatenate([sigmas * np.sqrt(1 - shared**2), sigmas * shared])
        root = sparse.csc_array((values, (np.tile(rows, 2), np.append(rows, partner))))
        return root[:, np.flatnonzero(sigmas)]

    def whitener(self, exact_sigma: float) -> Sparse:
        """L⁻¹, with the exact rows taken as readings of this sigma."""
        sigmas, (partner, rho) = (
            np.where(self.row_sigmas, self.row_sigmas, exact_sigma),
            self._pairs,
        )
        rows = np.arange(len(sigmas))
        shared = np.where(partner < rows, rho, 0)
        values = np.concatenate([1 / sigmas, -shared / sigmas[partner]])
        values /= np.tile(np.sqrt(1 - shared**2), 2)
        return sparse.csr_array((values, (np.tile(rows, 2), np.append(rows, partner))))

    @cached_property
    def damping(self) -> Floats:
        nodes = len(self.model.network.nodes)
        load = max(float(np.abs(self.start[nodes:]).sum()), 1e-3)
        on_ports = np.arange(self.model.state_size) >= nodes
        return np.tile((_UNSEEN_SPREAD * np.where(on_ports, load, nodes**0.5)) ** -2, 2)

    @cached_property
    def _pairs(self) -> tuple[Ints, Floats]:
        """Each row's correlated partner, and the correlation: zero for a row by itself."""
        rows = np.arange(len(self.row_sigmas))
        row_of = np.full(len(self.values), -1)
        row_of[self.used] = rows[: len(self.used)]
        found = row_of[correlated_partners(self.model)[self.used]]
        partner = rows.copy()
        partner[: len(found)] = np.where(found >= 0, found, rows[: len(found)])
        return partner, self.rho * (partner != rows)

    @cached_property
    def _assumptions(self) -> tuple[Sparse, Floats, Floats]:
        """Linear rows, their targets and their sigmas."""
        network = self.model.network
        source, count = network.source, len(network.source.ports)
        terminals = across(source.ports, len(network.nodes)).toarray()
        emf = np.hstack([terminals, source.impedance])
        # Row 0 is the EMF against its nominal value; the others are its unbalance.
        sequences = np.fft.fft(emf / source.emf[:, None], axis=0) / count
        unbalance_sigma = SOURCE_UNBALANCE_SIGMA * self.free_source
        parts = [(p * row, 0.0, unbalance_sigma) for row in sequences[1:] for p in (1, -1j)]
        turn = sequences[0] @ self.start[: emf.shape[1]] if self.free_source else 1.0
        along = sequences[0] * abs(turn) / turn
        if not (self.free_source and self.has_phasors):
            parts.append((-1j * along, 0.0, 0.0))
        if self.known_source:
            parts.append((along, 1.0, 0.0))
        dense = np.array([part[0] for part in parts]).reshape(-1, emf.shape[1])
        places = np.nonzero(dense)
        rows = real_rows(dense[places], places[0], places[1], (len(parts), self.model.state_size))
        law = self.model.kirchhoff
        targets, sigmas = (
            np.append([part[column] for part in parts], np.zeros(law.shape[0])) for column in (1, 2)
        )
        return sparse.vstack([rows, law]), targets, sigmas


class Linearized(NamedTuple):
    """The linear problem that an estimate solves, at its solution."""

    factorization: Factorization
    basis: Sparse
    """From the factorisation's unknowns to the state."""
    rows: Ints
    """Which of the problem's rows it has."""
    covariance_root: Sparse


@dataclass(frozen=True, eq=False)
class Estimate:
    problem: Problem
    """What was solved in the end: it lacks any readings that the method rejected."""
    state: Complexes
    converged: bool
    iterations: int
    objective: float
    penalty: float = 0.0
    """What the method's rejections add to the objective, when two estimates are compared."""

    @property
    def voltages(self) -> Complexes:
        return self.state[: len(self.problem.model.network.nodes)]

    def linearized(self) -> Linearized:
        problem, state = self.problem, self.state
        factorization = problem.factorize(state)
        basis = sparse.eye_array(factorization.state_count)
        rows = np.arange(factorization.row_count)
        return Linearized(factorization, basis, rows, problem.covariance_root)

    def models(self, kind: str) -> bool:
        """Whether the method has anything to say of this kind of reading."""
        return True

    def rejected(self, posed: Problem) -> Bools:
        """The readings of the problem as it was posed that the method threw out."""
        return np.isnan(self.problem.values) & ~np.isnan(posed.values)
